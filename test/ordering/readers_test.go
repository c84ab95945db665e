package ordering

import (
	"errors"
	"io"
	"os"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

// The new data takes longer to fetch than a lookup waits.
func TestOpenGetsNoOlderVersionThanTheIndexThatNamesIt(t *testing.T) {
	t.Parallel()
	old, current := rig.Noise(1, mib), rig.Noise(2, mib)
	a, b := rig.TwoNodes(t, rig.Files{"data": old, "index": "1"})
	earlier, err := os.Open(b.Path("data"))
	rig.Check(t, err)
	defer earlier.Close()
	b.Link.Shape(20*time.Millisecond, 1_000_000)

	a.Write("data", current)
	a.Write("index", "2")
	a.Sync()
	rig.Eventually(t, func() error {
		if b.Read("index") != "2" {
			return errors.New("b still has the old index")
		}
		return nil
	})
	if b.Read("data") != current {
		t.Error("the new index leads to the old data")
	}
	if kept, err := io.ReadAll(earlier); err != nil || string(kept) != old {
		t.Errorf("the earlier reader has lost its version: %v", err)
	}
}

func TestOpenGetsANewVersionThatHasOutgrownTheCache(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a := site.Nodes(1, rig.Files{"data": "small"})[0]
	b := site.Node("reader", "--cache-size", "8Mi")
	b.Read("data")

	large := rig.Noise(1, 24*mib)
	a.Write("data", large)
	a.Sync()
	b.Sync()
	if got := b.Read("data"); got != large {
		t.Errorf("the reader has %d bytes, not the new version", len(got))
	}
}

func TestRenameOfAnEmptiedFileShowsItEmpty(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"scratch": "left over", "f": "old"})
	emptied, err := os.Create(a.Path("scratch"))
	rig.Check(t, err)
	defer emptied.Close()
	rig.Check(t, os.Rename(a.Path("scratch"), a.Path("f")))
	a.Sync()
	b.AwaitTree(rig.Files{"f": ""})
}

func TestSyncSendsALogThatWasEmptiedUnderItsWriter(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, nil)
	log, err := os.Create(a.Path("log"))
	rig.Check(t, err)
	defer log.Close()
	_, err = log.WriteString("line\n")
	rig.Check(t, err)
	a.Sync()
	b.AwaitTree(rig.Files{"log": "line\n"})

	rig.Check(t, os.Truncate(a.Path("log"), 0))
	a.Sync()
	b.AwaitTree(rig.Files{"log": ""})
}
