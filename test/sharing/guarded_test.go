package sharing

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

// These tests are about what a lock guards, however its holder writes.

func TestLockFollowsItsFileIntoAnotherNodesDirectory(t *testing.T) {
	t.Parallel()
	a, b := inOwnDirectories(t)
	rig.Check(t, flock.try(b.Open("b/f", os.O_RDWR), exclusive))
	a.Rename("b/f", "b/claimed")
	a.Rename("b/claimed", "a/taken")
	wantError(t, "a second lock", flock.try(a.Open("a/taken", os.O_RDWR), exclusive), syscall.EAGAIN)
}

func TestNextHolderSeesARewriteThatIsStillOpen(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"f": "old"})
	here, there := a.Open("f", os.O_RDWR), b.Open("f", os.O_RDONLY)
	rig.Check(t, flock.try(here, exclusive))
	wantWaitsThrough(t, stall, func() error { return flock.wait(there, shared) }, func() error {
		rig.Check(t, here.Truncate(0))
		_, err := here.WriteString("new")
		rig.Check(t, err)
		return flock.try(here, unlocked)
	})
	want(t, "the file under the next lock", b.Read("f"), "new")
}

func TestCounterInAMappingUnderALock(t *testing.T) {
	t.Parallel()
	const turns = 10
	nodes := rig.NewSite(t).Nodes(2, rig.Files{"counter": "\x00"})
	var (
		files    [2]*os.File
		counters [2][]byte
	)
	for i, n := range nodes {
		files[i] = n.Open("counter", os.O_RDWR)
		mapped, err := unix.Mmap(int(files[i].Fd()), 0, 1, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		rig.Check(t, err)
		t.Cleanup(func() { rig.Check(t, unix.Munmap(mapped)) })
		counters[i] = mapped
	}
	for turn := range turns {
		file, counter := files[turn%2], counters[turn%2]
		rig.Check(t, flock.wait(file, exclusive))
		want(t, "the counter", int(counter[0]), turn)
		counter[0]++
		rig.Check(t, flock.try(file, unlocked))
	}
	converge(t, nodes...)
}

// The kernel takes a while to pass on so many pages.
func TestNextHolderSeesAllOfALargeMapping(t *testing.T) {
	t.Parallel()
	const size = 32 << 20
	a, b := rig.TwoNodes(t, rig.Files{"f": string(make([]byte, size))})
	here, there := a.Open("f", os.O_RDWR), b.Open("f", os.O_RDONLY)
	mapped, err := unix.Mmap(int(here.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, unix.Munmap(mapped)) })
	rig.Check(t, flock.wait(here, exclusive))
	written := strings.Repeat("x", size)
	copy(mapped, written)
	rig.Check(t, flock.try(here, unlocked))
	rig.Check(t, flock.wait(there, shared))
	want(t, "the bytes that have come", strings.Count(readStart(t, there, size), "x"), size)
}

func TestNextHolderSeesNewNames(t *testing.T) {
	t.Parallel()
	const turns = 40
	nodes := rig.NewSite(t).Nodes(2, rig.Files{"lock": ""})
	locks := [...]*os.File{nodes[0].Open("lock", os.O_RDONLY), nodes[1].Open("lock", os.O_RDONLY)}
	for turn := range turns {
		n, lock := nodes[turn%2], locks[turn%2]
		rig.Check(t, flock.wait(lock, exclusive))
		if _, err := os.Stat(n.Path(fmt.Sprint(turn - 1))); err != nil && turn > 0 {
			t.Fatalf("under the lock: %v", err)
		}
		_, err := os.Stat(n.Path(fmt.Sprint(turn + 1))) // the kernel remembers that the name is free
		wantError(t, "the next turn's file", err, syscall.ENOENT)
		n.Write(fmt.Sprint(turn), "")
		rig.Check(t, flock.try(lock, unlocked))
	}
}

func TestEditFollowsLinesThroughOpenDescriptors(t *testing.T) {
	t.Parallel()
	const lines = 200
	nodes := rig.NewSite(t).Nodes(2, rig.Files{"log": "head\n"})
	logs := map[*rig.Node]*os.File{}
	for _, n := range nodes {
		logs[n] = n.Open("log", os.O_WRONLY|os.O_APPEND)
	}
	for _, err := range together(nodes, func(n *rig.Node) (err error) {
		for i := 1; i <= lines && err == nil; i++ {
			_, err = fmt.Fprintln(logs[n], n.Name, i)
		}
		return err
	}) {
		rig.Check(t, err)
	}
	rig.Check(t, overwrite(nodes[0].Path("log"), "HEAD", 0))
	converge(t, nodes...)
	wantLines(t, nodes[1].Read("log"), "HEAD\n", lines, nodes...)
}

func TestFileWithoutANameCanBeLocked(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"removed here": "", "removed there": "", "replaced there": ""})
	pairs := map[string][2]*os.File{}
	for _, name := range []string{"removed here", "removed there", "replaced there"} {
		pairs[name] = [2]*os.File{a.Open(name, os.O_RDONLY), a.Open(name, os.O_RDONLY)}
	}
	a.Remove("removed here")
	b.Remove("removed there")
	b.Save("replaced there", "new")
	converge(t, b, a)
	for name, files := range pairs {
		wantError(t, name+", the first lock", flock.try(files[0], exclusive), nil)
		wantError(t, name+", the second", flock.try(files[1], exclusive), syscall.EAGAIN)
		wantWaitsFor(t, func() error { return flock.wait(files[1], exclusive) }, files[0].Close)
	}
}
