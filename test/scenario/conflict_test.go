package scenario

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/cli/conflicts"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/test/rig"
)

type kinds = []protocol.ConflictKind

// rivalry is what two nodes do to one directory while apart, as shell scripts.
type rivalry struct {
	name   string
	before rig.Files
	a, b   string
	// after is the tree if b reconnects first. afterAFirst is that for the other
	// order, if it differs.
	after, afterAFirst rig.Files
	conflicts          kinds
	conflictsAFirst    kinds
}

var (
	bothWrote  = kinds{protocol.BothWrote}
	revived    = kinds{protocol.Revived}
	notRemoved = kinds{protocol.NotRemoved}
	notMoved   = kinds{protocol.NotMoved}
	longName   = strings.Repeat("é", 127)
)

var rivalries = []rivalry{{
	name: "both write", before: rig.Files{"f.conf": "old", "gone": "x"},
	a: "printf A >f.conf; printf more >other; rm gone", b: "printf B >f.conf",
	after:       rig.Files{"f.conf": "B", "f.conf.conflict-a-1": "A", "other": "more"},
	afterAFirst: rig.Files{"f.conf": "A", "f.conf.conflict-b-1": "B", "other": "more"}, conflicts: bothWrote,
}, {
	name: "both write under a long name", before: rig.Files{longName: "old"},
	a: "printf A >" + longName, b: "printf B >" + longName,
	after:       rig.Files{longName: "B", longName[:242] + ".conflict-a-1": "A"},
	afterAFirst: rig.Files{longName: "A", longName[:242] + ".conflict-b-1": "B"}, conflicts: bothWrote,
}, {
	name: "both create", a: "printf A >f", b: "printf B >f",
	after: rig.Files{"f": "B", "f.conflict-a-1": "A"}, afterAFirst: rig.Files{"f": "A", "f.conflict-b-1": "B"}, conflicts: bothWrote,
}, {
	name: "the same bytes", before: rig.Files{"written": "old", "saved": "old"},
	a:     "printf new >written; printf new >made; ln made linked; printf new >t; mv t saved; ln -s x s",
	b:     "printf new >written; printf new >made; ln made linked; printf new >u; mv u saved; ln -s x s",
	after: rig.Files{"written": "new", "made": "new", "linked": "new", "saved": "new", "s": "-> x"},
}, {
	name: "both save by rename", before: rig.Files{"f": "old"},
	a: "printf A >f.tmp; mv f.tmp f", b: "printf B >f.tmp; mv f.tmp f",
	after: rig.Files{"f": "B", "f.conflict-a-1": "A"}, afterAFirst: rig.Files{"f": "A", "f.conflict-b-1": "B"}, conflicts: bothWrote,
}, {
	name: "one saves by rename, twice", before: rig.Files{"f": "old"},
	a: "printf 1 >f.tmp; mv f.tmp f; printf A >f.tmp; mv f.tmp f", b: "printf B >f",
	after: rig.Files{"f": "B", "f.conflict-a-1": "A"}, afterAFirst: rig.Files{"f": "A", "f.conflict-b-1": "B"}, conflicts: bothWrote,
}, {
	name: "the resolver gets the old file", before: rig.Files{"f.md": "1\n2\n3\n"},
	a: `printf 'A\n2\n3\n' >f.tmp; mv f.tmp f.md`, b: `printf '1\n2\nB\n' >f.md`, after: rig.Files{"f.md": "A\n2\nB\n"},
}, {
	name: "write against remove", before: rig.Files{"f": "old"},
	a: "printf A >f", b: "rm f", after: rig.Files{"f": "A"}, conflicts: revived, conflictsAFirst: notRemoved,
}, {
	name: "write against removing the directory", before: rig.Files{"d/e/f": "old", "d/e/g": "x", "d/h": "x"},
	a: "printf A >d/e/f", b: "rm -r d", after: rig.Files{"d/e/f": "A"}, conflicts: revived, conflictsAFirst: notRemoved,
}, {
	name: "create against removing the directory", before: rig.Files{"d/e/g": "x"},
	a: "printf A >d/e/f", b: "rm -r d", after: rig.Files{"d/e/f": "A"}, conflicts: revived, conflictsAFirst: notRemoved,
}, {
	name: "remove against save by rename", before: rig.Files{"f": "old"},
	a: "rm f", b: "printf B >t; mv t f", after: rig.Files{"f": "B"}, conflicts: notRemoved, conflictsAFirst: revived,
}, {
	name: "the same directories", a: "mkdir -p logs/day; printf A >logs/day/a", b: "mkdir -p logs/day; printf B >logs/day/b",
	after: rig.Files{"logs/day/a": "A", "logs/day/b": "B"},
}, {
	name: "the edit follows renames", before: rig.Files{"d/f": "old"},
	a: "printf A >d/f", b: "mv d e; mv e g", after: rig.Files{"g/f": "A"},
}, {
	name: "twins", before: rig.Files{"f": "x", "g": "y", "d/h": "z"},
	a: "rm f; mv g moved; rm -r d", b: "rm f; mv g moved; rm -r d", after: rig.Files{"moved": "y"},
}, {
	name: "two new names", before: rig.Files{"f": "old"},
	a: "mv f x", b: "mv f y", after: rig.Files{"y": "old"}, afterAFirst: rig.Files{"x": "old"}, conflicts: notMoved,
}, {
	name: "a cycle", before: rig.Files{"a/1": "1", "b/2": "2"},
	a: "mv a b/", b: "mv b a/", after: rig.Files{"a/1": "1", "a/b/2": "2"}, afterAFirst: rig.Files{"b/2": "2", "b/a/1": "1"}, conflicts: notMoved,
}, {
	name: "file against directory", a: "printf A >n", b: "mkdir n; printf B >n/f",
	after: rig.Files{"n/f": "B", "n.conflict-a-1": "A"}, conflicts: kinds{protocol.NameTaken},
}, {
	name: "rename against remove", before: rig.Files{"f": "old"},
	a: "mv f g", b: "rm f", after: rig.Files{"g": "old"}, conflicts: revived, conflictsAFirst: notRemoved,
}, {
	name: "a written file is renamed and replaced", before: rig.Files{"f": "old"},
	a: "printf 1 >f; mv f g; printf A >t; mv t g", b: "rm f", after: rig.Files{"g": "A"}, conflicts: revived, conflictsAFirst: notRemoved,
}, {
	name: "names like a database's", before: rig.Files{"trip": "old", "trip-journal": "old", "x": "old", "x-shm": "old"},
	a: "rm trip; printf A >trip-journal; printf A >x-shm", b: "printf B >trip; printf B >x-shm",
	after:       rig.Files{"trip": "B", "trip-journal": "A", "x": "old", "x-shm": "B", "x-shm.conflict-a-1": "A"},
	afterAFirst: rig.Files{"trip": "B", "trip-journal": "A", "x": "old", "x-shm": "A", "x-shm.conflict-b-1": "B"},
	conflicts:   kinds{protocol.NotRemoved, protocol.BothWrote}, conflictsAFirst: kinds{protocol.Revived, protocol.BothWrote},
}, {
	name: "two modes", before: rig.Files{"f": "old"}, a: "chmod 600 f", b: "chmod 700 f", after: rig.Files{"f": "old"}, conflicts: kinds{protocol.NotSet},
}, {
	name: "two directories published under one name", a: "mkdir t; printf A >t/f; mv t out", b: "mkdir u; printf B >u/f; mv u out",
	after:       rig.Files{"out/f": "B", "out.conflict-a-1/f": "A"},
	afterAFirst: rig.Files{"out/f": "A", "out.conflict-b-1/f": "B"}, conflicts: kinds{protocol.NameTaken},
}, {
	name: "MergeText keeps encodings and line ends", before: rig.Files{"f.md": "\xef\xbb\xbfcaf\xe9\r\n2\r\n3"},
	a: `printf '\357\273\277th\351\r\n2\r\n3' >f.md`, b: `printf '\357\273\277caf\351\r\n2\r\nend' >f.md`,
	after: rig.Files{"f.md": "\xef\xbb\xbfth\xe9\r\n2\r\nend"},
}, {
	name: "MergeText keeps both where edits overlap", before: rig.Files{"f.md": "1\n"}, a: "echo A >f.md", b: "echo B >f.md",
	after:       rig.Files{"f.md": "B\n", "f.md.conflict-a-1": "A\n"},
	afterAFirst: rig.Files{"f.md": "A\n", "f.md.conflict-b-1": "B\n"}, conflicts: bothWrote,
}, {
	name: "Append", before: rig.Files{"old.log": "0\n"}, a: "echo A >>old.log; echo A >new.log", b: "echo B >>old.log; echo B >new.log",
	after: rig.Files{"old.log": "0\nB\nA\n", "new.log": "B\nA\n"}, afterAFirst: rig.Files{"old.log": "0\nA\nB\n", "new.log": "A\nB\n"},
}, {
	name: "PreferServer", before: rig.Files{"f.first": "old"}, a: "printf A >f.first", b: "printf B >f.first",
	after: rig.Files{"f.first": "B"}, afterAFirst: rig.Files{"f.first": "A"}, conflicts: bothWrote,
}, {
	name: "PreferLocal", before: rig.Files{"f.last": "old"}, a: "printf A >f.last", b: "printf B >t; mv t f.last",
	after: rig.Files{"f.last": "A"}, afterAFirst: rig.Files{"f.last": "B"}, conflicts: bothWrote,
}}

const resolvers = "resolvers=*.md:MergeText,*.log:Append,*.first:PreferServer,*.last:PreferLocal"

// Each rivalry has a directory of its own, so one conflict is also shown not to
// hold up the others. A third node only watches.
func TestRivalries(t *testing.T) {
	t.Parallel()
	for _, order := range []string{"b first", "a first"} {
		t.Run(order, func(t *testing.T) {
			t.Parallel()
			files := rig.Files{}
			for _, r := range rivalries {
				files[r.name+"/"] = ""
				for name, contents := range r.before {
					files[r.name+"/"+name] = contents
				}
			}
			nodes := rig.NewSite(t, resolvers).Nodes(3, files)
			a, b, watcher := nodes[0], nodes[1], nodes[2]
			a.Disconnect()
			b.Disconnect()
			for _, r := range rivalries {
				rig.Folder{T: t, Dir: a.Path(r.name)}.Shell(r.a)
				rig.Folder{T: t, Dir: b.Path(r.name)}.Shell(r.b)
			}
			if order == "a first" {
				a, b = b, a
			}
			rig.Converge(t, b, a, watcher)
			listed := watcher.Conflicts()
			for _, r := range rivalries {
				t.Run(r.name, func(t *testing.T) { r.check(t, watcher, listed, order == "a first") })
			}
		})
	}
}

func (r rivalry) check(t *testing.T, n *rig.Node, listed []conflicts.Summary, aFirst bool) {
	t.Helper()
	if aFirst && r.afterAFirst != nil {
		r.after = r.afterAFirst
	}
	if aFirst && r.conflictsAFirst != nil {
		r.conflicts = r.conflictsAFirst
	}
	rig.Folder{T: t, Dir: n.Path(r.name)}.WantTree(r.after)
	var got kinds
	for _, c := range listed {
		if strings.HasPrefix(c.Path, r.name+"/") {
			got = append(got, c.Kind)
		}
	}
	want(t, "the conflicts", fmt.Sprint(got), fmt.Sprint(r.conflicts))
}

func TestThreeRivals(t *testing.T) {
	t.Parallel()
	nodes := rig.NewSite(t, resolvers).Nodes(3, rig.Files{"f": "old", "all.log": "", "f.md": "a\n-\nb\n-\nc\n", "moved": "m"})
	for _, n := range nodes {
		n.Disconnect()
	}
	for _, n := range nodes {
		n.Shell(`printf $1 >f; echo $1 >>all.log; sed -i s/$1/done/ f.md; mv moved to-$1; mkdir -p logs/day; printf $1 >logs/day/$1`, n.Name)
	}
	rig.Converge(t, nodes[2], nodes[0], nodes[1])
	nodes[0].WantTree(rig.Files{
		"f": "c", "f.conflict-a-1": "a", "f.conflict-b-1": "b", "all.log": "c\na\nb\n", "f.md": "done\n-\ndone\n-\ndone\n", "to-c": "m",
		"logs/day/a": "a", "logs/day/b": "b", "logs/day/c": "c",
	})
	want(t, "open conflicts", nodes[1].Status().Conflicts, 4)
}

func TestDescriptorsSurviveAMerge(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, nil)
	a.Disconnect()
	a.Write("logs/day/same", "twin")
	log, twin := a.Open("logs/day/a", os.O_WRONLY|os.O_CREATE), a.Open("logs/day/same", os.O_WRONLY|os.O_APPEND)
	day := a.Open("logs/day", os.O_RDONLY)
	_, err := os.Stat(a.Path("logs/day/b"))
	wantError(t, "looking for b's file too early", err, syscall.ENOENT)
	b.WriteAll(rig.Files{"logs/day/b": "B", "logs/day/same": "twin"})
	rig.Converge(t, b, a)

	// All that could be done there before can still be done offline.
	a.Disconnect()
	want(t, "the directory's inode", inodeOf(a, "logs/day"), inodeOf(b, "logs/day"))
	opened, err := day.Stat()
	want(t, "the open directory is the one at its name", err == nil && os.SameFile(opened, a.Stat("logs/day")), true)
	fd, err := unix.Openat(int(day.Fd()), "later", unix.O_WRONLY|unix.O_CREAT, 0o644)
	rig.Check(t, errors.Join(err, unix.Close(fd)))
	_, err = log.WriteString("A")
	_, err2 := twin.WriteString(" no more")
	rig.Check(t, errors.Join(err, err2))
	rig.Converge(t, a, b)
	b.WantTree(rig.Files{"logs/day/a": "A", "logs/day/b": "B", "logs/day/later": "", "logs/day/same": "twin no more"})
	wantConflicts(t, b)
}

func TestManyFilesBehindAMergedDirectory(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, nil)
	a.Disconnect()
	files := rig.Files{}
	for i := range 1500 { // more than one batch
		files[fmt.Sprintf("day/%d/%d", i%3, i)] = fmt.Sprint(i)
	}
	a.WriteAll(files)
	theirs := rig.Files{"day/0/b": "B", "day/2/b": "B"}
	b.WriteAll(theirs)
	maps.Copy(files, theirs)
	rig.Converge(t, b, a)
	b.WantTree(files)
	wantConflicts(t, b)
}

func TestAttributesAndContentsBothApply(t *testing.T) {
	t.Parallel()
	for _, order := range []string{"b first", "a first"} {
		a, b := rig.TwoNodes(t, rig.Files{"f": "old"})
		a.Disconnect()
		b.Disconnect()
		rig.Check(t, errors.Join(os.Chmod(a.Path("f"), 0o600), unix.Setxattr(a.Path("f"), "user.a", []byte("A"), 0)))
		b.Write("f", "B")
		rig.Check(t, unix.Setxattr(b.Path("f"), "user.b", []byte("B"), 0))
		if order == "a first" {
			a, b = b, a
		}
		rig.Converge(t, b, a)
		for _, n := range []*rig.Node{a, b} {
			n.WantTree(rig.Files{"f": "B"})
			want(t, order+": the mode", n.Stat("f").Mode(), 0o600)
			want(t, order+": the attributes", xattrOf(n, "f", "user.a")+xattrOf(n, "f", "user.b"), "AB")
		}
		wantConflicts(t, a)
	}
}

func xattrOf(n *rig.Node, name, attribute string) string {
	value := make([]byte, 64<<10)
	length, err := unix.Getxattr(n.Path(name), attribute, value)
	rig.Check(n.T, err)
	return string(value[:length])
}

func TestLaterWritesGoToTheKeptCopy(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t, resolvers).Nodes(2, rig.Files{"f": "0", "f.first": "0"}, flags...)
		a, b := nodes[0], nodes[1]
		a.Disconnect()
		kept, loser := a.Open("f", os.O_WRONLY|os.O_APPEND), a.Open("f.first", os.O_WRONLY|os.O_APPEND)
		b.WriteAll(rig.Files{"f": "B", "f.first": "B"})
		b.Sync()
		for _, written := range []string{"0A", "0AA", "0AAA"} {
			for _, file := range []*os.File{kept, loser} {
				_, err := file.WriteString("A")
				rig.Check(t, errors.Join(err, file.Sync()))
			}
			a.Reconnect()
			a.Sync()
			b.Sync()
			b.WantTree(rig.Files{"f": "B", "f.conflict-a-1": written, "f.first": "B"})
			want(t, "f on a", a.Read("f"), "B")
			wantConflicts(t, b, protocol.BothWrote, protocol.BothWrote)
		}
		rig.Check(t, errors.Join(kept.Close(), loser.Close()))
		a.AwaitTree(b.Tree())
	})
}

func TestAppendToLogsThatStayOpen(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"all.log": "start\n"}, resolvers)
	logs := map[*rig.Node]*os.File{a: a.Open("all.log", os.O_WRONLY|os.O_APPEND), b: b.Open("all.log", os.O_WRONLY|os.O_APPEND)}
	for _, step := range []struct {
		n    *rig.Node
		text string
	}{{a, "a1\na2 beg"}, {b, "b1\nb2 b"}, {a, "ins and ends\n"}, {b, "egins and ends\nb3\n"}, {a, "a3\n"}} {
		_, err := logs[step.n].WriteString(step.text)
		rig.Check(t, err)
		step.n.Sync()
	}
	rig.Check(t, errors.Join(logs[a].Close(), logs[b].Close()))
	merged := rig.Files{"all.log": "start\na1\nb1\na2 begins and ends\nb2 begins and ends\nb3\na3\n"}
	a.AwaitTree(merged)
	b.AwaitTree(merged)
	wantConflicts(t, a)
}

func TestOpenFileThatIsRemovedDuringAnOutageComesBackWhenWritten(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"d/written": "0", "d/idle": "0"})
	written, idle := a.Open("d/written", os.O_WRONLY|os.O_APPEND), a.Open("d/idle", os.O_RDWR)
	a.Disconnect()
	b.Remove("d")
	b.Sync()
	a.Reconnect()
	a.Sync()
	_, err := written.WriteString("A")
	rig.Check(t, errors.Join(err, written.Close(), idle.Close()))
	a.AwaitTree(rig.Files{"d/written": "0A"})
	b.AwaitTree(rig.Files{"d/written": "0A"})
}
