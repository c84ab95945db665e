package scenario

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

func TestGit(t *testing.T) {
	rig.NeedPrograms(t, "git")
	const git = `export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1; git() { command git -c user.name=test -c user.email=test@example.com "$@"; }; `
	offlineThenElsewhere(t, func(_ *testing.T, n *rig.Node) {
		n.Shell(git + `git init -q -b main repo; cd repo; mkdir d; ln -s d/1 link
			for i in 1 2 3; do seq $((i * 1000)) >d/$i; echo $i >>log; git add .; git commit -qm $i; done
			git checkout -qb side HEAD~1; git mv d e; chmod +x log; git commit -qam moved
			git checkout -q main; git -c merge.directoryRenames=true merge -q --no-edit side; git gc -q --prune=now
			echo loose >>log; git commit -qam loose`)
	}, func(t *testing.T, n *rig.Node) {
		got := n.Shell(git + `cd repo; git fsck --full --strict 2>&1; git --no-optional-locks status --porcelain; git rev-list --count HEAD; git ls-files; cat log`)
		want(t, "what git says", strings.Join(strings.Fields(got), " "), "6 e/1 e/2 e/3 link log 1 2 3 loose")
	})
}

func TestSQLite(t *testing.T) {
	rig.NeedPrograms(t, "sqlite3")
	modes := []string{"wal", "delete", "truncate", "persist"}
	offlineThenElsewhere(t, func(_ *testing.T, n *rig.Node) {
		n.Shell(`for mode; do
			sql() { sqlite3 -bail -cmd ".timeout 60000" $mode "pragma journal_mode=$mode" "$@"; }
			sql "create table t (x, filler); create index i on t (x)" "insert into t select -value, randomblob(900) from generate_series(1, 300)"
			sql "insert into t values (1, 1)" "insert into t values (2, 2)" & other=$!
			sql "insert into t values (3, 3)" "begin immediate; delete from t; rollback"
			wait $other
			sql "delete from t where x < 0" vacuum
		done`, modes...)
	}, func(t *testing.T, n *rig.Node) {
		got := n.Shell(`for mode; do sqlite3 $mode "pragma integrity_check" "select count(*), sum(x) from t"; done`, modes...)
		want(t, "the checks and the rows", got, strings.Repeat("ok\n3|6\n", len(modes)))
	})
}

func TestRsync(t *testing.T) {
	rig.NeedPrograms(t, "rsync")
	source := rig.Folder{T: t, Dir: t.TempDir()}
	source.WriteAll(rig.Files{"d/e/large": rig.Noise(1, 1<<20), "d/\xff name": "bytes", "empty": "", "void/": "", "link": "-> d/e/large"})
	source.Shell(`ln d/e/large hard; mkfifo fifo; chmod 4750 empty; chmod 700 void; touch -hd '2001-02-03 04:05:06.789' link d/e/large d`)
	rig.Need(t, "extended attributes", unix.Setxattr(source.Path("hard"), "user.a", []byte("\x00\xff"), 0))
	rig.Check(t, unix.Setxattr(source.Path("d"), "user.b", nil, 0))
	offlineThenElsewhere(t, func(_ *testing.T, n *rig.Node) {
		// The second run has things to update, replace and delete.
		n.Shell(`rsync -aHX "$1/" copy; echo more >>copy/hard; rm copy/link; mkdir -p copy/link/extra; rsync -aHX --delete --no-whole-file "$1/" copy`, source.Dir)
	}, func(t *testing.T, n *rig.Node) {
		want(t, "what rsync would change", n.Shell(`rsync -aHX --delete --checksum --modify-window=-1 --dry-run --itemize-changes "$1/" copy`, source.Dir), "")
		want(t, "one inode", inodeOf(n, "copy/hard"), inodeOf(n, "copy/d/e/large"))
	})
}

func TestGoBuild(t *testing.T) {
	rig.NeedPrograms(t, "go")
	// Sources, the compiler's and the linker's files and the result are on the
	// volume. The cache of the standard library is not: it would take too long to fill.
	const build = `cd m; export GOTMPDIR="$PWD/../tmp" GOPROXY=off GOWORK=off; go build -buildvcs=false -o "$1" .`
	offlineThenElsewhere(t, func(_ *testing.T, n *rig.Node) {
		n.WriteAll(rig.Files{
			"tmp/": "", "m/go.mod": "module m\n\ngo 1.22\n",
			"m/main.go": `package main; import "m/p"; func main() { println(p.Text) }`,
			"m/p/p.go":  fmt.Sprintf("package p; const Text = %q", n.Dir),
		})
		n.Shell(build, "program")
	}, func(t *testing.T, n *rig.Node) {
		want(t, "the program's output", n.Shell("m/program 2>&1"), strings.TrimSuffix(n.Dir, n.Name)+"a\n")
	})
}

func TestFio(t *testing.T) {
	rig.NeedPrograms(t, "fio")
	const fio = `fio --size=2m --verify=crc32c --verify_fatal=1 --verify_state_save=0 --randseed=1 --minimal "$@" \
		--name=sequential --rw=write --bs=128k \
		--name=random --rw=randwrite --bs=4k --fsync=128 \
		--name=unaligned --rw=randwrite --bs=3000 --size=2100000 --fallocate=none \
		--name=direct --rw=randwrite --bs=16k --direct=1 \
		--name=mapped --rw=randwrite --bs=8k --ioengine=mmap | cut -d ';' -f 3,5`
	const allWell = "sequential;0\nrandom;0\nunaligned;0\ndirect;0\nmapped;0\n"
	offlineThenElsewhere(t, func(t *testing.T, n *rig.Node) {
		want(t, "the jobs' errors", n.Shell(fio), allWell)
	}, func(t *testing.T, n *rig.Node) {
		want(t, "the jobs' errors", n.Shell(fio, "--verify_only"), allWell)
	})
}

func TestRotatedLog(t *testing.T) {
	rig.NeedPrograms(t, "logrotate")
	offlineThenElsewhere(t, func(t *testing.T, n *rig.Node) {
		n.Mkdir("logs")
		n.Write("rules", fmt.Sprintf("rotate 3\ncompress\ndelaycompress\n%q {\ncreate\n}\n%q {\ncopytruncate\n}\n", n.Path("logs/renamed"), n.Path("logs/copied")))
		open := func(name string) *os.File { return n.Open("logs/"+name, os.O_WRONLY|os.O_CREATE|os.O_APPEND) }
		say := func(log *os.File, words ...any) {
			_, err := fmt.Fprintln(log, words...)
			rig.Check(t, err)
		}
		renamed, copied := open("renamed"), open("copied")
		for i := range 5 {
			say(renamed, i)
			say(copied, i)
			n.Shell("logrotate --force --state state rules")
			say(renamed, "late", i) // before the program has heard of the rotation
			rig.Check(t, renamed.Close())
			renamed = open("renamed")
		}
		say(copied, "still open")
	}, func(t *testing.T, n *rig.Node) {
		got := n.Shell(`cd logs; for f in *; do echo $f $(gzip -cdf $f); done`)
		want(t, "the logs", got, "copied still open\ncopied.1 4\ncopied.2.gz 3\ncopied.3.gz 2\n"+
			"renamed\nrenamed.1 4 late 4\nrenamed.2.gz 3 late 3\nrenamed.3.gz 2 late 2\n")
	})
}
