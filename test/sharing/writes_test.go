package sharing

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

// modesAndLinks describes what a tree of Files leaves out.
func modesAndLinks(f rig.Folder) string {
	return f.Shell(`find . -mindepth 1 -printf '%p %m' ! -type d -printf ' %n' -printf '\n' -o -printf '\n' | sort`)
}

// wantAsLocal checks that the nodes end with no conflict, and with the tree of a local directory.
func wantAsLocal(t *testing.T, local rig.Folder, nodes ...*rig.Node) {
	t.Helper()
	converge(t, nodes...)
	nodes[0].WantTree(local.Tree())
	want(t, "modes and links", modesAndLinks(nodes[0].Folder), modesAndLinks(local))
}

func overwrite(path, text string, offset int64) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = file.WriteAt([]byte(text), offset)
	return errors.Join(err, file.Close())
}

func TestWritesInTurnBuildOnEachOther(t *testing.T) {
	t.Parallel()
	const turns = 20
	mark := func(turn int) string { return string(rune('A' + turn)) }
	for name, step := range map[string]func(dir rig.Folder, turn int) error{
		"binary append":  func(dir rig.Folder, turn int) error { return write(dir.Path("f"), os.O_APPEND, "\x00"+mark(turn)) },
		"part of a line": func(dir rig.Folder, turn int) error { return write(dir.Path("f"), os.O_APPEND, mark(turn)) },
		"overwrite":      func(dir rig.Folder, turn int) error { return overwrite(dir.Path("f"), mark(turn), int64(turn)) },
		"rewrite":        func(dir rig.Folder, turn int) error { return write(dir.Path("f"), os.O_TRUNC, mark(turn)) },
		"truncate": func(dir rig.Folder, turn int) error {
			return errors.Join(os.Truncate(dir.Path("f"), int64(50-2*turn)), overwrite(dir.Path("f"), mark(turn), int64(turn/2)))
		},
		"chmod": func(dir rig.Folder, turn int) error { return os.Chmod(dir.Path("f"), os.FileMode(0o600+turn)) },
		// The next node writes what this one removes next, so each removal is of unseen bytes.
		"remove": func(dir rig.Folder, turn int) error {
			return errors.Join(os.Remove(dir.Path(fmt.Sprint(turn))), write(dir.Path(fmt.Sprint(turn+1)), os.O_APPEND, mark(turn)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			files := rig.Files{"f": fmt.Sprintf("%060d", 0)}
			for turn := range turns + 1 {
				files[fmt.Sprint(turn)] = "old"
			}
			nodes, local := rig.NewSite(t).Nodes(2, files), rig.Folder{T: t, Dir: t.TempDir()}
			local.WriteAll(files)
			for turn := range turns {
				rig.Check(t, errors.Join(step(nodes[turn%2].Folder, turn), step(local, turn)))
			}
			wantAsLocal(t, local, nodes...)
		})
	}
}

// Nodes may share a file to append lines, so only each node's own lines keep their order.
func TestLinesInTurnPrecedeAnEdit(t *testing.T) {
	t.Parallel()
	const lines = 10
	nodes := rig.NewSite(t).Nodes(2, rig.Files{"log": "head\n"})
	for i := 1; i <= lines; i++ {
		for _, n := range nodes {
			n.Append("log", fmt.Sprintln(n.Name, i))
		}
	}
	rig.Check(t, overwrite(nodes[0].Path("log"), "HEAD", 0))
	converge(t, nodes...)
	wantLines(t, nodes[1].Read("log"), "HEAD\n", lines, nodes...)
}

func TestIdleDescriptorHoldsNoVersionBack(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t).Nodes(2, rig.Files{"f": "old\n"}, flags...)
		a, b := nodes[0], nodes[1]
		idle := a.Open("f", os.O_RDWR)
		b.Write("f", "the new version\n")
		b.Sync()
		a.Sync()
		want(t, "a new open", a.Read("f"), "the new version\n")
		a.Append("f", "a line\n")
		rig.Check(t, idle.Close())
		converge(t, a, b)
		b.WantTree(rig.Files{"f": "the new version\na line\n"})
	})
}

func TestLockOutlastsANewVersion(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t).Nodes(2, rig.Files{"f": "old"}, flags...)
		a, b := nodes[0], nodes[1]
		first := a.Open("f", os.O_RDONLY)
		rig.Check(t, flock.wait(first, exclusive))
		b.Write("f", "the new version")
		converge(t, b, a)

		second := a.Open("f", os.O_RDONLY)
		if err := flock.try(second, exclusive); !errors.Is(err, syscall.EAGAIN) {
			t.Fatalf("a second lock on the node gave %v, want EAGAIN", err)
		}
		wantWaitsFor(t, func() error { return flock.wait(second, exclusive) }, first.Close)
	})
}
