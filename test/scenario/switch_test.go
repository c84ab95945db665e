package scenario

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/test/rig"
)

const (
	releaseFiles    = 200
	releaseFileSize = 50_000
)

// release returns a tree that has no chunk in common with that of another number.
func release(number int) rig.Files {
	files := rig.Files{}
	for i := range releaseFiles {
		files[fmt.Sprintf("part%d/%d", i%4, i)] = rig.Noise(uint64(number*releaseFiles+i), releaseFileSize)
	}
	return files
}

// within returns the directory that a path leads to now.
func within(n *rig.Node, name string) rig.Folder {
	dir, err := filepath.EvalSymlinks(n.Path(name))
	rig.Check(n.T, err)
	folder := n.Folder
	folder.Dir = dir
	return folder
}

// swaps put the tree "next" in the place of "current".
var swaps = map[string]struct{ setUp, swap string }{
	"by a symlink": {
		setUp: "mv next first; ln -s first current",
		swap:  `to=$(mktemp -u release.XXXXXX); mv next $to; ln -s $to link; mv -T link current`,
	},
	"by renames": {setUp: "mv next current", swap: "mv current old; mv next current; rm -r old"},
	"in place":   {setUp: "mv next current", swap: "cp -r next/. current; rm -r next"},
}

// publish has the writer send a release and its swap together.
func publish(writer *rig.Node, number int, swap string) {
	writer.Disconnect()
	writer.Mkdir("next")
	within(writer, "next").WriteAll(release(number))
	writer.Shell(swap)
	writer.Reconnect()
	writer.Sync()
}

// cutMidway publishes a release, and cuts a hoarder's link once it has a third of it.
func cutMidway(t *testing.T, hoarder, writer *rig.Node, number int, swap string) {
	t.Helper()
	hoarder.Disconnect()
	publish(writer, number, swap)
	hoarder.Link.SilenceAt(&hoarder.Link.Down, hoarder.Link.Down.Load()+releaseFiles*releaseFileSize/3)
	rig.Coda(t, "reconnect", hoarder.Dir) // which leaves the link as it is
	until(t, "the link has failed", hoarder.Link.IsSilent)
	hoarder.Link.Cut()
}

func TestHoardedTreeIsWholeWhenTheLinkFailsMidway(t *testing.T) {
	for name, way := range swaps {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			site := rig.NewSite(t)
			writer, hoarder := site.Node("writer"), site.Node("hoarder")
			publish(writer, 1, way.setUp)
			hoarder.Sync()
			rig.Coda(t, "hoard", "add", hoarder.Path("current"))
			rig.Coda(t, "hoard", "walk", hoarder.Dir)
			within(hoarder, "current").WantTree(release(1))

			cutMidway(t, hoarder, writer, 2, way.swap)
			within(hoarder, "current").WantTree(release(1))
			until(t, "the hoard is known to be behind", func() bool { return hoardOf(hoarder).Reason == hoardspec.Offline })
			hoarder.KillVenus()
			within(hoarder, "current").WantTree(release(1))
			want(t, "the old release counts as usable", hoardOf(hoarder).Profiles[0].Usable, true)

			// It finishes the second release, or goes straight to the third.
			publish(writer, 3, way.swap)
			hoarder.Link.Restore()
			hoarder.Sync()
			hoarder.Link.Cut()
			within(hoarder, "current").WantTree(release(3))
			want(t, "what keeps the hoard from being whole", hoardOf(hoarder).Reason, "")
		})
	}
}

// The writer is connected, so Vice may get the steps of a swap in any number of commits.
func TestHoardedTreeSwitchesByItself(t *testing.T) {
	for name, coherence := range map[string]string{"by a symlink": "VolumeCallbacks", "by renames": "FileCallbacks"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			site := rig.NewSite(t, "coherence="+coherence)
			writer, hoarder := site.Node("writer"), site.Node("hoarder")
			publish(writer, 1, swaps[name].setUp)
			hoarder.Sync()
			rig.Coda(t, "hoard", "add", hoarder.Path("current"))
			awaitHoarded(hoarder, rig.Patience, releaseFiles)
			within(hoarder, "current").WantTree(release(1))

			writer.Mkdir("next")
			within(writer, "next").WriteAll(release(2))
			writer.Sync()
			writer.Shell(swaps[name].swap)
			const file = "part0/0"
			wanted := release(2)[file]
			until(t, "one file is of the new release", func() bool {
				data, _ := os.ReadFile(hoarder.Path("current/" + file))
				return string(data) == wanted
			})
			hoarder.Link.Cut()
			within(hoarder, "current").AwaitTree(release(2)) // the kernel forgets the old names one by one
		})
	}
}

func TestHoardedPathThatIsRemovedGoesByItself(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"d/f": "1", "other": "2"})
	rig.Coda(t, "hoard", "add", a.Path("d"))
	awaitHoarded(a, rig.Patience, 1)
	b.Shell("rm -r d")
	a.AwaitTree(rig.Files{"other": "2"})
	want(t, "what keeps the hoard from being whole", hoardOf(a).Reason, hoardspec.NoSuchPath)
}

func TestReaderFollowsAGrowingFileOfTheHoard(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t).Nodes(2, rig.Files{"d/log": ""}, flags...)
		a, b := nodes[0], nodes[1]
		rig.Coda(t, "hoard", "add", a.Path("d"))
		awaitHoarded(a, rig.Patience, 1)
		tail := a.Open("d/log", os.O_RDONLY)
		for i, size := range []int{5, 7, 300 << 10, 3, 9 << 20, 1} {
			added, read := rig.Noise(uint64(i), size), ""
			b.Append("d/log", added)
			until(t, "the reader has what was added", func() bool {
				more, err := io.ReadAll(tail)
				rig.Check(t, err)
				read += string(more)
				return len(read) >= len(added)
			})
			want(t, "it read the right bytes", read == added, true)
		}
	})
}

func TestPromisesOfTheNewestVersionHoldInAHoard(t *testing.T) {
	for setting, read := range map[string]string{
		"coherence=ValidateOnOpen": "cat d/f",
		"locks=Cluster":            "flock d/lock cat d/f",
	} {
		t.Run(setting, func(t *testing.T) {
			t.Parallel()
			a, b := rig.TwoNodes(t, rig.Files{"d/f": "old", "d/lock": ""}, setting)
			rig.Coda(t, "hoard", "add", a.Path("d"))
			awaitHoarded(a, rig.Patience, 2)
			a.Link.Shape(0, 8<<20)
			b.WriteAll(rig.Files{"d/large": rig.Noise(1, 2<<20), "d/f": "new"})
			b.Sync()
			want(t, "the file", a.Shell(read), "new")
		})
	}
}
