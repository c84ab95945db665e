package rollback

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// backUp copies the directory of a stopped Vice. putBack starts Vice on that copy.
func backUp(t *testing.T, site *rig.Site) (putBack func()) {
	t.Helper()
	disk := rig.Folder{T: t, Dir: site.Dir}
	site.Vice.Stop()
	disk.Shell("cp -a vice backup")
	site.StartVice()
	return func() {
		site.Vice.Stop()
		disk.Shell("rm -r vice; cp -a backup vice")
		site.StartVice()
	}
}

func wantOpenConflicts(t *testing.T, n *rig.Node, want ...string) {
	t.Helper()
	var got []string
	for _, conflict := range n.Conflicts() {
		if conflict.State == protocol.Open {
			got = append(got, fmt.Sprintf("%s %s", conflict.Kind, conflict.Path))
		}
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		t.Errorf("the open conflicts are %q, want %q", got, want)
	}
}

func TestForkIsHealedAfterOthersHaveOvertakenIt(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a := site.Nodes(1, rig.Files{"f": "v1"})[0]
	putBack := backUp(t, site)
	want := rig.Files{"f": "v2", "new": rig.Noise(1, 300<<10)}
	a.WriteAll(want)
	a.Sync()
	a.Link.Cut()
	putBack()
	c := site.Node("c")
	for i := range 5 {
		name := fmt.Sprint("c", i)
		want[name] = name
		c.Write(name, name)
		c.Sync()
	}

	a.Link.Restore()
	c.AwaitTree(want) // with no command
	rig.Converge(t, a, c)
	wantOpenConflicts(t, c)
	if status := a.Status(); status.State != control.Connected || status.Rollback == nil || status.Rollback.Resent < 2 {
		t.Errorf("the status does not say what has happened: %+v", status)
	}
	a.Process.AwaitLine("Vice went back")
}

func TestNodesAheadOfViceSyncOnlyOnceTheyAgreeWithIt(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	nodes := site.Nodes(2, rig.Files{"f": "v1", "edited": "v1", "removed": "v1", "log": "1\n"})
	a, idle := nodes[0], nodes[1]
	putBack := backUp(t, site)
	a.Shell(`for f in f edited removed new made; do printf v2 >$f; done; echo 2 >>log`)
	rig.Converge(t, a, idle)
	a.Link.Cut()
	idle.Link.Cut()
	// The log builds on versions that Vice will have lost, and that it destroys on this node.
	a.Shell(`printf v3 >edited; printf v3 >made; rm removed; echo 3 >>log; printf v3 >logged`)
	putBack()

	a.Reconnect()
	a.Sync()
	want := rig.Files{"f": "v2", "new": "v2", "edited": "v3", "made": "v3", "logged": "v3", "log": "1\n2\n3\n"}
	witness := site.Node("witness")
	witness.WantTree(want)
	idle.Reconnect()
	idle.Sync()
	idle.WantTree(want)
	wantOpenConflicts(t, witness)
}

const describe = `find . -mindepth 1 -printf '%p %y %m %n %l\n' | sort; stat -c %Y dated`

func TestEveryKindOfChangeComesBackFromANodeThatHasOnlyCachedIt(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	nodes := site.Nodes(2, rig.Files{
		"one": "1", "two": "2", "saved": "old", "tree/a/b": "b", "moved/inner/f": "f", "private": "p", "noted": "n", "dated": "d", "linked": "l",
	})
	writer, reader := nodes[0], nodes[1]
	putBack := backUp(t, site)
	writer.Shell(`mv one swap; mv two one; mv swap two; printf new >tmp; mv tmp saved; rm -r tree; printf file >tree
		mv moved/inner outer; mv moved outer/moved; mkdir -m 750 made made/empty; ln -s ../one made/link; ln linked made/hard
		chmod 600 private; touch -d @1000000000 dated`)
	rig.Check(t, syscall.Setxattr(writer.Path("noted"), "user.note", []byte("x"), 0))
	rig.Converge(t, writer, reader)
	want, description := writer.Tree(), writer.Shell(describe)
	writer.Process.Stop()
	reader.Process.Stop()
	putBack()

	reader.Mount()
	reader.Sync()
	witness := site.Node("witness")
	witness.WantTree(want)
	if got := witness.Shell(describe); got != description {
		t.Errorf("Vice has:\n%swant:\n%s", got, description)
	}
	if length, err := syscall.Getxattr(witness.Path("noted"), "user.note", nil); length != 1 {
		t.Errorf("the extended attribute has %d bytes: %v", length, err)
	}
	wantOpenConflicts(t, witness)
}

func TestChangesSinceTheRestoreAreNeverUndone(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	nodes := site.Nodes(2, rig.Files{"both": "old", "removed": "old", "moved": "old", "closed": "old", "gone": "old", "d/f": "old"})
	a, b := nodes[0], nodes[1]
	putBack := backUp(t, site)
	a.Shell(`for f in both moved closed; do printf lost >$f; done; rm -r removed d; chmod 600 gone`)
	rig.Converge(t, a, b)
	a.Link.Cut()
	b.Link.Cut()
	putBack()
	c := site.Node("c")
	c.Shell(`for f in both removed d/new; do printf later >$f; done; mv moved elsewhere; chmod 600 closed; rm gone`)
	c.Sync()

	rig.Converge(t, a, b, c)
	c.WantTree(rig.Files{"both": "later", "both.conflict-a-1": "lost", "removed": "later", "elsewhere": "lost", "closed": "lost", "d/new": "later"})
	if mode := a.Stat("closed").Mode().Perm(); mode != 0o600 {
		t.Errorf("the file that was closed has the mode %o", mode)
	}
	wantOpenConflicts(t, c, "BothWrote both", "NotRemoved d", "NotRemoved removed")
}

func TestNodeThatLacksNewContentsKeepsTheOldOnes(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	nodes := site.Nodes(2, rig.Files{"loose": "data", "f": "v1"})
	writer, reader := nodes[0], nodes[1]
	putBack := backUp(t, site)
	writer.Write("f", "v2")
	rig.Converge(t, writer, reader)
	writer.Shell(`cp loose packed; echo >>packed; rm loose; printf v3 >f`)
	writer.Sync()
	reader.Sync()
	writer.Link.Cut()
	putBack()

	reader.Sync()
	witness := site.Node("witness")
	witness.WantTree(rig.Files{"loose": "data", "f": "v2"})
	rig.Converge(t, writer, reader, witness)
	witness.WantTree(rig.Files{"packed": "data\n", "f": "v3"})
	wantOpenConflicts(t, witness)
}

func TestProgramsFindTheirDataAfterARestoreOnALinkThatFails(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "git", "sqlite3")
	site := rig.NewSite(t)
	nodes := site.Nodes(2, nil)
	a, b := nodes[0], nodes[1]
	const (
		commit = `head -c 200000 /dev/urandom >repo/$1; git -C repo add .; git -C repo -c user.name=n -c user.email=e commit -qm $1
			sqlite3 db "insert into t values ('$1')"`
		check = `git -C repo fsck --strict --no-dangling --no-progress; git -C repo log --format=%s; sqlite3 db 'pragma integrity_check; select * from t'`
	)
	a.Shell(`git init -q repo; sqlite3 db 'pragma journal_mode=wal; create table t(x)'`)
	a.Shell(commit, "first")
	rig.Converge(t, a, b)
	putBack := backUp(t, site)
	b.Shell(commit, "second")
	rig.Converge(t, b, a)
	b.Link.Cut()
	a.Shell(commit, "third")
	a.Shell(`git -C repo gc -q`)
	a.Sync()
	a.Link.Cut()
	putBack()

	a.Link.Shape(50*time.Millisecond, 1<<20)
	a.Link.Restore()
	rig.AwaitBytes(t, &a.Link.Up, a.Link.Up.Load()+200<<10)
	a.Link.Cut()
	witness := site.Node("witness")
	if got := witness.Shell(check); got != "first\nok\nfirst\n" {
		t.Errorf("halfway, Vice has:\n%s", got)
	}
	witness.Sync()
	a.Shell(commit, "fourth")
	a.Restart()
	b.Reconnect()
	b.Sync()

	a.Link.Shape(0, 0)
	rig.Converge(t, a, b, witness)
	if got := strings.Fields(witness.Shell(check)); !slices.Equal(got, strings.Fields("fourth third second first ok first second third fourth")) {
		t.Errorf("in the end, Vice has %q", got)
	}
	wantOpenConflicts(t, witness)
}

func TestDatabaseThatBothHistoriesHaveWrittenIsKeptWhole(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	site := rig.NewSite(t)
	a := site.Node("a")
	// The rows stay in the log, as if the program were still running.
	const insert = `sqlite3 db '.dbconfig no_ckpt_on_close on' "insert into t values ('$1')" >/dev/null`
	a.Shell(`sqlite3 db 'pragma journal_mode=wal; create table t(x)'`)
	a.Sync()
	putBack := backUp(t, site)
	a.Shell(insert, "lost")
	a.Sync()
	a.Link.Cut()
	putBack()
	c := site.Node("c")
	c.Shell(`sqlite3 db "insert into t values ('later')"`)
	c.Sync()

	rig.Converge(t, a, c)
	wantOpenConflicts(t, c, "BothWrote db")
	if got := c.Shell(`for f in db db.conflict-a-1; do sqlite3 $f 'pragma integrity_check; select * from t'; done`); got != "ok\nlater\nok\nlost\n" {
		t.Errorf("the databases have:\n%s", got)
	}
}

func TestHoardComesBackFromItsNodeAndFollowsViceAgain(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	nodes := site.Nodes(2, rig.Files{"models/a": "v1", "models/b": "v1"})
	writer, shop := nodes[0], nodes[1]
	rig.Coda(t, "hoard", "add", shop.Path("models"))
	putBack := backUp(t, site)
	writer.Shell(`mkdir next; printf v2 >next/a; printf v2 >next/b; mv models old; mv next models; rm -r old`)
	writer.Sync()
	shop.Sync()
	rig.Coda(t, "hoard", "walk", shop.Dir)
	writer.Process.Stop()
	shop.Link.Cut()
	putBack()
	c := site.Node("c")
	c.Write("note", "later")
	c.Sync()

	rig.Converge(t, shop, c)
	c.Write("models/c", "v3")
	c.Sync()
	shop.Sync()
	rig.Coda(t, "hoard", "walk", shop.Dir)
	shop.Disconnect()
	shop.WantTree(rig.Files{"models/a": "v2", "models/b": "v2", "models/c": "v3", "note": "later"})
	wantOpenConflicts(t, c)
}

func TestLostChangesOpenOnlyTheContentsThatTheyWereMeantFor(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	nodes := site.Nodes(2, rig.Files{"private/moved": "secret", "private/d/known": "known", "opened": "secret", "rewritten": "old"})
	writer, reader := nodes[0], nodes[1]
	writer.Shell(`chmod 700 private; chmod 600 opened rewritten`)
	writer.Sync()
	putBack := backUp(t, site)
	writer.Shell(`printf secret >rewritten; umask 077; printf secret >made`)
	rig.Converge(t, writer, reader)
	// The reader hears of these versions, and does not fetch them.
	writer.Shell(`for f in opened rewritten made private/moved; do printf public >$f; done; chmod 644 opened rewritten made; mv private/* .`)
	writer.Sync()
	reader.Sync()
	writer.Link.Cut()
	reader.Link.Cut()
	putBack()
	c := site.Node("c")
	c.Write("private/d/later", "secret")
	c.Sync()

	reader.Reconnect()
	reader.Sync()
	c.Sync()
	const readable = `find . -type f -perm -o=r -exec grep -H '' {} + | sort`
	if got := c.Shell(readable); got != "./d/known:known\n" {
		t.Errorf("anyone can read:\n%s", got)
	}
	rig.Converge(t, writer, reader, c)
	if got := c.Shell(readable); got != "./d/known:known\n./made:public\n./opened:public\n./rewritten:public\n" {
		t.Errorf("in the end, anyone can read:\n%s", got)
	}
	wantOpenConflicts(t, c, "NotSet d/later", "NotSet moved")
}
