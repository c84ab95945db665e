package crash

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

func TestLoneViceMendsChunksFromANode(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a, data := site.Node("a"), filepath.Join(site.Dir, "vice")
	files := rig.Files{"small": rig.Noise(1, 3000), "large": rig.Noise(2, 1<<20)}
	a.WriteAll(files)
	a.Sync()
	for _, offset := range []int64{1000, 300 << 10, 900 << 10} {
		scribble(t, offset, glob(t, data, "chunks/packs/*/*.pack")...)
	}
	b := site.Node("b")
	b.WantTree(files)

	// Now the chunks are missing, nobody reads them, and the only node that has them comes later.
	a.Process.Stop()
	b.Link.Cut()
	site.Vice.Stop()
	rig.Check(t, os.RemoveAll(filepath.Join(data, "chunks")))
	site.StartVice()
	site.Vice.AwaitLine("no member has the contents")
	c := site.Node("c")
	if _, err := os.ReadFile(c.Path("small")); !errors.Is(err, syscall.EIO) {
		t.Errorf("reading what no node can send gives %v", err)
	}
	b.Reconnect()
	c.AwaitTree(files)
	b.Process.Stop()
	site.Vice.Stop()
	wantSound(t, "--data", data)
}
