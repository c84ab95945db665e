package sharing

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

// withGit starts a script that runs git with none of this machine's settings.
const withGit = `export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
	git() { command git -c user.name=test -c user.email=test@example.com -c gc.auto=0 "$@"; }
	`

func inodeOf(n *rig.Node, name string) uint64 { return n.Stat(name).Sys().(*syscall.Stat_t).Ino }

// describeAll returns all that git, tar and rsync compare, for every object.
func describeAll(n *rig.Node) string {
	return n.Shell(`find . -printf '%p %i %y %n %s %m %U %G %T@ %C@\n' | sort`)
}

// listedInodes returns the d_ino of a directory's entries, "." and ".." included.
func listedInodes(n *rig.Node, dir string) map[string]uint64 {
	n.T.Helper()
	opened, buffer := n.Open(dir, os.O_RDONLY), make([]byte, 1<<16)
	defer opened.Close()
	inodes := map[string]uint64{}
	for {
		size, err := unix.Getdents(int(opened.Fd()), buffer)
		if rig.Check(n.T, err); size == 0 {
			return inodes
		}
		for rest := buffer[:size]; len(rest) > 0; rest = rest[binary.NativeEndian.Uint16(rest[16:]):] {
			inodes[unix.ByteSliceToString(rest[19:])] = binary.NativeEndian.Uint64(rest)
		}
	}
}

// awaitListingsAgree waits until the directories list the numbers that stat gives.
func awaitListingsAgree(n *rig.Node, dirs ...string) {
	n.T.Helper()
	rig.Eventually(n.T, func() error {
		for _, dir := range dirs {
			for name, listed := range listedInodes(n, dir) {
				if dir == "." && name == ".." {
					continue // stat leaves the volume
				}
				if stated := inodeOf(n, path.Join(dir, name)); listed != stated {
					return fmt.Errorf("on node %s, %s lists %s as %d, and stat says %d", n.Name, dir, name, listed, stated)
				}
			}
		}
		return nil
	})
}

func TestNodesDescribeFilesAlike(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	nodes := site.Nodes(2, rig.Files{"d/theirs": "old", "d/saved": "old", "link": "-> d"})
	a, b := nodes[0], nodes[1]
	b.Shell(`echo new >d/theirs; mkfifo fifo; mkdir e; ln d/theirs e/hard; touch -d 2001-01-01 e/old; chmod 600 e/old`)
	converge(t, b, a)
	a.Disconnect()
	a.Shell(`echo one >mine; chmod 640 mine; echo two >>mine; mv mine d; sed -i s/old/new/ d/saved; mv e d`)
	before := describeAll(a)
	converge(t, a, b)
	want(t, "on the writer, once synced", describeAll(a), before)
	want(t, "on the other node", describeAll(b), before)
	want(t, "on a new node", describeAll(site.Node("c")), before)
	a.Restart()
	want(t, "after a restart", describeAll(a), before)
}

func TestListingsHaveTheNumbersOfStat(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"from/moved/f": "", "to/": ""})
	for _, n := range []*rig.Node{a, b} {
		awaitListingsAgree(n, ".", "from", "from/moved", "to")
	}
	a.Rename("from/moved", "to/moved")
	converge(t, a, b)
	for _, n := range []*rig.Node{a, b} {
		awaitListingsAgree(n, ".", "from", "to/moved", "to")
	}
}

func TestTwinsGetOneNumber(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, nil)
	a.Disconnect()
	a.WriteAll(rig.Files{"d/twin": "same", "d/mine/f": ""})
	inside := a.Background(`cd d/mine; echo ready; read go; /bin/pwd -P; stat -c %i ..`)
	inside.AwaitOutput("ready")
	awaitListingsAgree(a, ".", "d", "d/mine")
	b.Write("d/twin", "same")
	converge(t, b, a)

	want(t, "the tree", describeAll(a), describeAll(b))
	awaitListingsAgree(a, ".", "d", "d/mine")
	inside.Proceed()
	rig.Check(t, inside.Wait())
	want(t, "what a program inside sees", inside.Output(), fmt.Sprintf("ready\n%s\n%d\n", a.Path("d/mine"), inodeOf(b, "d")))
}

// SQLite relies on this to stop before it puts its journal beside another database.
func TestWriterCanTellThatItsFileWasSetAside(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"f": "old"})
	a.Disconnect()
	writer, opened := a.Open("f", os.O_RDWR), a.Stat("f")
	_, err := writer.WriteString("mine")
	rig.Check(t, errors.Join(err, writer.Sync()))
	b.Write("f", "theirs")
	rig.Converge(t, b, a)

	for _, before := range []func(){func() {}, a.KillVenus} {
		before()
		now, err := writer.Stat()
		rig.Check(t, err)
		want(t, "the descriptor has its number", os.SameFile(opened, now), true)
		want(t, "the kept copy has that number", os.SameFile(opened, a.Stat("f.conflict-a-1")), true)
		want(t, "the name has that number", os.SameFile(opened, a.Stat("f")), false)
	}
	rig.Check(t, writer.Close())
	rig.Converge(t, a, b)
	want(t, "the tree, once the writer has gone", describeAll(a), describeAll(b))
	awaitListingsAgree(a, ".")
}

func TestGitStatusElsewhereUndoesNoCommit(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "git")
	// Git rewrites an index that is no newer than its files, on any disk.
	for name, age := range map[string]string{"old files": "1 hour ago", "fresh files": "now"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := rig.TwoNodes(t, rig.Files{"first": "old\n", "second": "old\n"})
			a.Shell(withGit+`touch -d "$1" first second; git init -q -b main; git add .; git commit -qm start`, age)
			converge(t, a, b)
			a.Disconnect()
			a.Shell(withGit + `echo new >first; git commit -qam first`)
			want(t, "the status on the other node", b.Shell(withGit+`git status --short`), "")
			converge(t, b, a)
			changed := a.Shell(withGit + `echo new >second; git add second; git commit -qm second; git show --name-only --format=`)
			want(t, "the files of the next commit", changed, "second\n")
		})
	}
}

func TestHardLinksSurviveEviction(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "tar", "rsync")
	const dirs, filesEach, links = 30, 20, 30
	site := rig.NewSite(t)
	writer := site.Node("writer")
	for i := range dirs * filesEach {
		writer.Write(fmt.Sprintf("%02d/%d", i%dirs, i), "")
	}
	for i := range links {
		rig.Check(t, os.Link(writer.Path(fmt.Sprintf("%02d/%d", i, i)), writer.Path(fmt.Sprintf("%02d/link", (i+dirs/2)%dirs))))
	}
	writer.Sync()

	small := site.Node("small", "--cache-objects", "100")
	for _, script := range []string{`tar -c . | tar -xC "$1"`, `rsync -aH . "$1"`} {
		copied := rig.Folder{T: t, Dir: t.TempDir()}
		small.Shell(script, copied.Dir)
		want(t, "names of linked files after "+script, strings.Count(copied.Shell(`find . -type f -links 2`), "\n"), 2*links)
		rig.Eventually(t, func() error {
			if known := small.Status().CacheObjects; known >= dirs*filesEach/2 {
				return fmt.Errorf("the node still knows %d objects", known)
			}
			return nil
		})
	}
	want(t, "the tree", describeAll(small), describeAll(writer))
}
