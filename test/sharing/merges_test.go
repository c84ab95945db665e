package sharing

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

// prelude defines what the scripts below use. Vim would skip its backup below /tmp.
const prelude = `
umask 022
edit() { vim -u NONE -i NONE -N -es -c "set backupskip= backupcopy=auto writebackup $3" -c "%$2" -c wq "$1"; }
as() { user=$1; shift; setpriv --reuid="$user" --regid="$user" --clear-groups sh -ec "$*"; }
git() { command git -c user.name=n -c user.email=n@example.com -c safe.directory='*' "$@"; }
`

// listing prints each entry with its mode and owner where they are not the usual, and its lines.
const listing = `
find . -mindepth 1 -name .git -prune -o -printf '%P %y %m %U\n' | LC_ALL=C sort | while read -r path type mode owner; do
	printf ' %s' "$path"
	case $type$mode:$owner in f644:0 | d755:0) ;; *) printf '(%s,%s)' "$mode" "$owner" ;; esac
	if [ "$type" = f ]; then printf '=%s' "$(tr -d '\n' <"$path")"; fi
done`

// apart is what the nodes a and b do to one directory while they are apart.
type apart struct {
	name, before, a, b string
	// after is the listing and the open conflicts if b reaches Vice first. afterAFirst is
	// that for the other order, if it differs.
	after, afterAFirst string
}

const (
	threeLines = `printf '1\n2\n3\n' | tee f >f.md; `
	plain      = threeLines + "rm f.md"
	private    = "mkdir -m 700 d; mkdir d/e; echo 1 | tee d/f >d/old"
	mergeable  = threeLines + "rm f"
)

// savers change the first line of the file $F to A, each in its own way. They leave no backup.
var savers = map[string]string{
	"in place":  `printf 'A\n2\n3\n' >$F`,
	"sed":       `sed -i s/1/A/ $F`,
	"sed twice": `sed -i s/1/x/ $F; sed -i s/x/A/ $F`,
	"vim":       `edit $F s/1/A/`,
	"vim twice": `edit $F s/1/x/; edit $F s/x/A/`,
	"git":       `git --git-dir="$1" --work-tree=. checkout -q HEAD -- $F`,
	"any name":  `mv $F WRL1.tmp; sed s/1/A/ WRL1.tmp >$F; rm WRL1.tmp`,
}

// backupSavers do the same, and keep the old version at a path with a ~ in it.
var backupSavers = map[string]string{
	"vim with backup":        `edit $F s/1/A/ backup`,
	"sed with backup":        `sed -i~ s/1/A/ $F`,
	"cp with numbers":        `sed s/1/A/ $F >new; cp --backup=numbered new $F; rm new`,
	"mv with numbers":        `sed s/1/A/ $F >new; mv --backup=numbered new $F`,
	"rsync with a directory": `sed s/1/A/ $F >new; rsync -Ib --backup-dir=old~ new $F; rm new`,
	"rsync twice":            `for to in x A; do sed 1s/./$to/ $F >new; rsync -Ib --backup-dir=old~ new $F; done; rm new`,
	"a linked backup":        `ln $F $F~; sed s/1/A/ $F >new; mv new $F`,
}

// everySave pits each way of saving against each kind of change. The listings leave out backups.
func everySave() (all []apart) {
	for _, ways := range []map[string]string{savers, backupSavers} {
		for way, save := range ways {
			for _, c := range []apart{
				{"an append", plain, "F=f; " + save, "echo 4 >>f", "f=1234 f.conflict-a-1=A23 !BothWrote", "f=A23 f.conflict-b-1=1234 !BothWrote"},
				{"another line", mergeable, "F=f.md; " + save, "sed -i s/3/B/ f.md", "f.md=A2B", ""},
				{"another line in Vim", mergeable, "F=f.md; " + save, "edit f.md s/3/B/ backup", "f.md=A2B", ""},
				{"another line in place", mergeable, "F=f.md; " + save, `printf '1\n2\nB\n' >f.md`, "f.md=A2B", ""},
				{"a rename", plain, "F=f; " + save, "mv f g", "g=A23", ""},
				{"a rename and an edit", mergeable, "F=f.md; " + save, "mv f.md g.md; sed -i s/3/B/ g.md", "g.md=A2B", ""},
				{"a mode", plain, "F=f; " + save, "chmod 600 f", "f(600,0)=A23", ""},
				{"an owner", plain, "F=f; " + save, "chown 7 f", "f(644,7)=A23", ""},
			} {
				c.name = way + " against " + c.name
				all = append(all, c)
			}
		}
	}
	return all
}

var otherMerges = []apart{
	{"a save against a removal", plain, "edit f s/1/A/", "rm f", "f=A23 !Revived", "f=A23 !NotRemoved"},
	{"a save and a rename", mergeable, "sed -i s/1/A/ f.md; mv f.md g.md", `printf '1\n2\nB\n' >f.md`, "g.md=A2B", ""},
	{"a rename and a new file", plain, "mv f g; echo new >f", "echo 4 >>f", "f=new g=1234", ""},
	{"rotation", plain, "mv f f.1; touch f", "echo 4 >>f", "f= f.1=1234", ""},
	{"rotation by date", plain, "mv f f-20260101; echo new >f", "echo 4 >>f", "f=new f-20260101=1234", ""},
	{"rotation twice", plain, "mv f f.1; echo x >f; mv f.1 f.2; mv f f.1; echo y >f", "echo 4 >>f", "f=y f.1=x f.2=1234", ""},
	{"rotation into a directory", plain, "mkdir old; mv f old; echo new >f", "echo 4 >>f", "f=new old old/f=1234", ""},
	{"a dated backup", mergeable, "sed -i.20260101 s/1/A/ f.md", "sed -i s/3/B/ f.md", "f.md=A2B", "f.md=A2B f.md.20260101=123"},
	{"a backup by perl", mergeable, "perl -i.old -pe s/1/A/ f.md", "sed -i s/3/B/ f.md", "f.md=A2B f.md.old=12B", "f.md=A2B f.md.old=123"},
	{"a backup by patch", mergeable, `printf '1c1\n< 1\n---\n> A\n' | patch -sb f.md`, "sed -i s/3/B/ f.md", "f.md=A2B", "f.md=A2B f.md.orig=123"},
	{"a backup by install", mergeable, "sed s/1/A/ f.md >n; install -m 644 --backup=t n f.md; rm n", "sed -i s/3/B/ f.md", "f.md=A2B", ""},
	{"backupdir", mergeable + "; mkdir b", "edit f.md s/1/A/ 'backup backupdir=b//'", "sed -i s/3/B/ f.md", "b f.md=A2B", ""},
	{"an edit of the backup", plain + "; sed -i.bak s/1/A/ f", "echo 4 >>f.bak", "echo 5 >>f", "f=A235 f.bak=1234", ""},

	{"a secret against a wider mode", plain, "chmod 600 f; echo secret >f", "chmod 664 f", "f(600,0)=secret !NotSet", ""},
	{"a secret in a file that is opened up", plain + "; chmod 600 f", "echo secret >f", "chmod 744 f", "f(700,0)=secret !NotSet", ""},
	{"a saved secret in it", plain + "; chmod 600 f", "sed -i s/1/secret/ f", "chmod 644 f", "f(600,0)=secret23 !NotSet", ""},
	{"a write against a mode that shows no more", plain, "echo A >f", "chmod 775 f", "f(775,0)=A", ""},
	{
		"a secret in a file that is given away", plain + "; chmod 600 f", "echo secret >f", "chown 7 f",
		"f(600,7)=123 f.conflict-a-1(600,0)=secret !BothWrote", "f(600,0)=secret !NotSet",
	},
	{
		"a secret in a file that leaves its directory", "mkdir -m 700 d; echo 1 >d/f", "echo secret >d/f", "mv d/f f",
		"d(700,0) f(600,0)=secret !NotSet", "",
	},
	{
		"a kept copy has its writer's mode", plain + "; chmod 600 f", "echo secret >f", "echo B >f; chmod 644 f",
		"f=B f.conflict-a-1(600,0)=secret !BothWrote", "f(600,0)=secret f.conflict-b-1=B !BothWrote",
	},
	{"secret lines in a log that is opened up", plain + "; chmod 600 f", "echo secret >>f", "echo secret >>f; chmod 644 f", "f(600,0)=123secretsecret !NotSet", ""},
	{"secret lines in a log that is closed", plain, "chmod 600 f; echo secret >>f", "echo secret >>f", "f(600,0)=123secretsecret", ""},
	{"a new log of two modes", "", "umask 77; echo secret >>f", "echo B >>f", "f=B f.conflict-a-1(600,0)=secret !BothWrote", "f(600,0)=secret f.conflict-b-1=B !BothWrote"},
	{"a new log that is opened up", "", "umask 77; echo x >>f", "umask 77; echo x >>f; echo y >>f; chmod 644 f", "f=xy f.conflict-a-1(600,0)=x !BothWrote", "f(600,0)=x f.conflict-b-1=xy !BothWrote"},
	{
		"secrets in a directory that is opened up", private, "echo secret >d/e/s; sed -i s/1/secret/ d/f", "chmod 755 d",
		"d d/e d/e/s(600,0)=secret d/f(600,0)=secret d/old=1 !NotSet !NotSet", "",
	},
	{
		"a secret in a tree that is opened up", private + "; chmod 600 d/f", "echo secret >d/f", "chmod -R go+rX d",
		"d d/e d/f(600,0)=secret d/old=1 !NotSet", "",
	},
	{"a secret in a directory that is moved out", private, "echo secret >d/e/s", "mv d/e e", "d(700,0) d/f=1 d/old=1 e e/s(600,0)=secret !NotSet", ""},
	{"a secret in a directory that stays closed", private, "echo secret >d/s", "mv d c", "c(700,0) c/e c/f=1 c/old=1 c/s=secret", ""},
	{"a directory that its writer opens", private, "echo A >d/s; chmod 755 d", "echo B >d/e/b; chmod 700 d/e", "d d/e(700,0) d/e/b=B d/f=1 d/old=1 d/s=A", ""},
	{
		"a secret in a directory that both move", private, "echo secret >d/e/s; mv d c", "chmod 755 d",
		"c c/e c/e/s(600,0)=secret c/f=1 c/old=1 !NotSet", "",
	},
	{
		"a secret in a directory that is closed too late", "mkdir -p d/e", "chmod 700 d; echo secret >d/e/s", "mv d/e e",
		"d(700,0) e e/s(600,0)=secret !NotSet", "",
	},
	{"a saved secret that is moved out", private, "sed -i s/1/secret/ d/f", "mv d/f f", "d(700,0) d/e d/old=1 f(600,0)=secret !NotSet", ""},
	{
		"a saved secret that is saved and moved out", private, "sed -i s/1/secret/ d/f", "sed -i s/1/B/ d/f; mv d/f f",
		"d(700,0) d/e d/old=1 f=B f.conflict-a-1(600,0)=secret !BothWrote !NotSet",
		"d(700,0) d/e d/old=1 f(600,0)=secret f.conflict-b-1=B !BothWrote !NotSet",
	},
	{
		"a secret that is moved out and saved", "mkdir -m 700 d; seq 3 >d/f.md", "printf 'secret\\n2\\n3\\n' >d/f.md", "mv d/f.md .; edit f.md s/3/B/",
		"d(700,0) f.md(600,0)=secret2B !NotSet", "",
	},
	{
		"secrets that move to a directory that is opened up", "mkdir -m 700 c d; mkdir c/e; echo secret | tee c/s >c/e/s", "mv c/* d", "chmod 755 d",
		"c(700,0) d d/e(700,0) d/e/s=secret d/s(600,0)=secret !NotSet !NotSet", "",
	},
	{"a directory that both writers open", private, "echo A >d/f; chmod 755 d", "echo B >d/b; chmod 755 d", "d d/b=B d/e d/f=A d/old=1", ""},
	{
		"directories that both fill as tar does", "", "mkdir -m 700 d d/e; echo A >d/e/a; chmod 755 d/e d", "mkdir -m 700 d d/e; echo B >d/e/b; chmod 755 d d/e",
		"d d/e d/e/a=A d/e/b=B", "",
	},
	{
		"a tree that its writer publishes", "mkdir -p p/q", "mkdir -m 700 t; mkdir t/e; echo A >t/e/a; mv t/e p/q; rmdir t", "mv p/q q",
		"p q q/e q/e/a=A", "",
	},
	{"a secret that is linked out", private, "echo secret >d/f", "ln d/f f", "d(700,0) d/e d/f(600,0)=secret d/old=1 f(600,0)=secret !NotSet", ""},
	{
		"a group's secret", "mkdir -m 2750 d; chgrp 9 d", "echo secret >d/s", "chgrp 8 d",
		"d(2750,0) d/s(640,0)=secret !NotSet", "",
	},
	{
		"a secret in a directory that is given away", "mkdir -m 700 d; echo 1 >d/f", "echo secret >d/f", "chown -R 7 d",
		"d(700,7) d/f(644,7)=1 d/f.conflict-a-1(600,0)=secret !BothWrote", "d(700,0) d/f(644,7)=secret !NotSet",
	},
	{"a private directory", "", "mkdir -m 700 d; echo secret >d/s", "mkdir d; echo B >d/b", "d(700,0) d/b=B d/s=secret !NotSet", ""},
	{"directories of two umasks", "", "mkdir -m 775 d; echo A >d/a", "mkdir d; echo B >d/b", "d d/a=A d/b=B", ""},
	{
		"two users' directories", "chmod 777 .", "as 7 'mkdir -m 700 d; echo A >d/a'", "as 8 'mkdir -m 700 d; echo B >d/b'",
		"d(700,8) d.conflict-a-1(700,7) d.conflict-a-1/a(644,7)=A d/b(644,8)=B !NameTaken",
		"d(700,7) d.conflict-b-1(700,8) d.conflict-b-1/b(644,8)=B d/a(644,7)=A !NameTaken",
	},
	{
		"a private directory against one that another user has files in", "", "mkdir -m 700 d", "mkdir -m 777 d; as 8 'echo B >d/b'",
		"d(777,0) d.conflict-a-1(700,0) d/b(644,8)=B !NameTaken", "d(700,0) d.conflict-b-1(777,0) d.conflict-b-1/b(644,8)=B !NameTaken",
	},
	{
		"two users' equal files", "chmod 777 .", "as 7 'umask 77; echo x >f'", "as 8 'umask 77; echo x >f'",
		"f(600,8)=x f.conflict-a-1(600,7)=x !BothWrote", "f(600,7)=x f.conflict-b-1(600,8)=x !BothWrote",
	},
	{
		"a private directory that comes back", "mkdir -m 700 d; echo 1 >d/f", "echo secret >d/f", "rm -r d; mkdir d",
		"d(700,0) d/f=secret !NotSet !Revived", "d(700,0) d/f=secret !NotRemoved !NotSet",
	},
}

func TestMergesAfterAnOutage(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	rig.NeedPrograms(t, "vim", "sed", "git", "setpriv", "rsync", "patch", "perl")
	cases := slices.Concat(everySave(), otherMerges)
	for _, first := range []string{"a", "b"} {
		t.Run(first+" first", func(t *testing.T) {
			t.Parallel()
			source := rig.Folder{T: t, Dir: t.TempDir()}
			source.Shell(prelude + `git init -q; printf 'A\n2\n3\n' | tee f >f.md; git add .; git commit -qm saved`)
			a, b := rig.TwoNodes(t, nil, "resolvers=*.md:MergeText")
			in := func(n *rig.Node, c apart, script string) string {
				return rig.Folder{T: t, Dir: n.Path(c.name)}.Shell(prelude+script, source.Path(".git"))
			}
			for _, c := range cases {
				a.Mkdir(c.name)
				in(a, c, c.before)
			}
			rig.Converge(t, a, b)
			a.Disconnect()
			b.Disconnect()
			for _, c := range cases {
				in(a, c, c.a)
				in(b, c, c.b)
			}
			if first == "a" {
				rig.Converge(t, a, b)
			} else {
				rig.Converge(t, b, a)
			}
			conflicts := a.Conflicts()
			for _, c := range cases {
				words := slices.DeleteFunc(strings.Fields(in(a, c, listing)), func(word string) bool { return strings.Contains(word, "~") })
				var kinds []string
				for _, conflict := range conflicts {
					if strings.HasPrefix(conflict.Path, c.name+"/") && !strings.Contains(conflict.Path, "~") {
						kinds = append(kinds, fmt.Sprint("!", conflict.Kind))
					}
				}
				slices.Sort(kinds)
				if first == "a" && c.afterAFirst != "" {
					c.after = c.afterAFirst
				}
				want(t, c.name, strings.Join(append(words, kinds...), " "), c.after)
			}
		})
	}
}

func TestConnectedNodeOpensADirectoryAsOnOneDisk(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, nil)
	for i := range 10 {
		dir := fmt.Sprint(i)
		a.Shell(`umask 22; mkdir -m 700 $1; mkdir $1/e; echo A >$1/e/f`, dir)
		a.Sync()
		b.Sync()
		a.Append(dir+"/e/f", "more\n")
		b.Shell(`chmod 755 $1`, dir)
		a.Write(dir+"/g", "A")
	}
	converge(t, a, b)
}

func TestConnectedNodeOpensTheDirectoryOfASecondLink(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, nil)
	a.Shell(`umask 22; mkdir -m 700 first second; echo A >first/f; ln first/f second/f`)
	converge(t, a, b)
	a.Append("first/f", "more")
	b.Shell(`chmod 755 second`)
	converge(t, a, b)
}

func TestSecretStaysClosedInEachOrderOfThreeNodes(t *testing.T) {
	t.Parallel()
	for _, order := range []string{"abc", "acb", "bac", "bca", "cab", "cba"} {
		t.Run(order, func(t *testing.T) {
			t.Parallel()
			site := rig.NewSite(t)
			a, b, c := site.Node("a"), site.Node("b"), site.Node("c")
			a.Shell(prelude + private)
			rig.Converge(t, a, b, c)
			scripts := map[*rig.Node]string{a: "echo secret | tee d/f >d/e/s", b: "sed -i s/1/secret2/ d/f; mv d/e d/g", c: "chmod 755 d"}
			for n, script := range scripts {
				n.Disconnect()
				n.Shell(prelude + script)
			}
			var arrivals []*rig.Node
			for _, name := range order {
				arrivals = append(arrivals, []*rig.Node{a, b, c}[name-'a'])
			}
			rig.Converge(t, arrivals...)
			want(t, "the modes of the secrets", c.Shell(`grep -rl secret . | xargs stat -c %a`), "600\n600\n600\n")
		})
	}
}

// A connected saver's calls can reach Vice one by one, and the other node's edit between any two.
func TestSaveThatIsSplitOverEpochs(t *testing.T) {
	t.Parallel()
	ways := map[string][]string{
		"kept":      {"mv f.md f.md~", `printf 'A\n2\n3\n' >f.md`},
		"removed":   {"mv f.md f.md~", `printf 'A\n2\n3\n' >f.md`, "rm f.md~"},
		"temporary": {`printf 'A\n2\n3\n' >t`, "mv t f.md"},
	}
	a, b := rig.TwoNodes(t, nil, "resolvers=*.md:MergeText")
	for way, calls := range ways {
		for arrival := range len(calls) + 1 {
			dir := fmt.Sprint(way, arrival)
			a.Write(dir+"/f.md", "1\n2\n3\n")
			rig.Converge(t, a, b)
			a.Disconnect()
			b.Disconnect()
			b.Write(dir+"/f.md", "1\n2\nB\n")
			for i, call := range calls {
				// The saver has not heard of the edit when it makes its next call.
				rig.Folder{T: t, Dir: a.Path(dir)}.Shell(call)
				if i == arrival {
					b.Reconnect()
					b.Sync()
				}
				a.Reconnect()
				a.Sync()
				a.Disconnect()
			}
			converge(t, a, b)
			want(t, dir, b.Read(dir+"/f.md"), "A\n2\nB\n")
		}
	}
}

func TestResolvingGivesTheChosenSidesOwnerAndMode(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	a, b := rig.TwoNodes(t, rig.Files{"mode": "x", "f.first": "x"}, "resolvers=*.first:PreferServer")
	a.Disconnect()
	a.Shell(`umask 77; for f in local server given; do echo secret >$f; done; chmod 711 mode; echo secret >t; mv t f.first`)
	b.Shell(`umask 22; for f in local server given; do echo B >$f; chown 7:7 $f; done; chmod 664 mode; echo B >f.first`)
	rig.Converge(t, b, a)
	want(t, "what both modes allow", b.Stat("mode").Mode(), 0o600)
	merged := rig.Folder{T: t, Dir: t.TempDir()}
	merged.Write("f", "both")
	for path, choice := range map[string]string{
		"local": "--keep=local", "server": "--keep=server", "given": "--with=" + merged.Path("f"), "mode": "--keep=server",
	} {
		rig.Coda(t, "conflicts", "resolve", a.Dir, path, choice)
	}
	rig.Coda(t, "conflicts", "resolve", a.Dir, "f.first", "--keep=local")
	rig.Converge(t, a, b)
	want(t, "the files", strings.TrimSpace(b.Shell(listing)), "f.first(600,0)=secret given(600,7)=both local(600,0)=secret mode(664,0)=x server(644,7)=B")
}

func TestMakeBuildsFromWhatAMergeHasChanged(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "make")
	const makefile = "%.out: %\n\tcp $< $@\n"
	sources := []string{"written.md", "saved.md", "ahead.md", "lost", "log"}
	files := rig.Files{"Makefile": makefile}
	for _, name := range sources {
		files[name] = "1\n2\n3\n"
	}
	a, b := rig.TwoNodes(t, files, "resolvers=*.md:MergeText")
	outputs := map[*rig.Node]rig.Folder{a: {T: t, Dir: t.TempDir()}, b: {T: t, Dir: t.TempDir()}}
	build := func(n *rig.Node) {
		outputs[n].Shell(`dir=$1; shift; for f; do make -s -f "$dir/Makefile" VPATH="$dir" $f.out; done`, append([]string{n.Dir}, sources...)...)
	}
	a.Disconnect()
	a.Shell(`printf 'A\n2\n3\n' >written.md; sed -i s/1/A/ saved.md ahead.md`)
	b.Shell(`sed -i s/3/B/ *.md lost; touch -d tomorrow ahead.md`)
	a.Write("lost", "A")
	ahead := b.Stat("ahead.md").ModTime()
	a.Append("log", "A\n")
	b.Append("log", "B\n")
	build(a)
	build(b)
	rig.Converge(t, b, a)
	for n, built := range outputs {
		build(n)
		for _, name := range sources {
			want(t, name+" as built on "+n.Name, built.Read(name+".out"), n.Read(name))
		}
		want(t, "a time in the future has moved on", n.Stat("ahead.md").ModTime().After(ahead), true)
	}
}
