package crash

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/rig"
)

// With this rate a small cache is scrubbed several times a second, and with the other never during a test.
const (
	fastScrub = "--scrub-rate=1Gi"
	slowScrub = "--scrub-rate=4k"
)

func writeAt(t *testing.T, path string, offset int64, text string) error {
	t.Helper()
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = file.WriteAt([]byte(text), offset)
	return errors.Join(err, file.Close())
}

func TestScrubMendsCopiesInTheBackground(t *testing.T) {
	t.Parallel()
	a := rig.NewSite(t).Node("a", fastScrub)
	files := rig.Files{"small": rig.Noise(1, 5000), "large": rig.Noise(2, 2<<20), "open": rig.Noise(3, 100<<10), "lost": rig.Noise(4, 100)}
	a.WriteAll(files)
	a.Sync()
	a.WantTree(files) // so the kernel may have their pages
	open := a.Open("open", os.O_RDWR)
	before := a.Link.Down.Load()
	scribble(t, 4000, blobOf(t, a.Cache, files["small"]), blobOf(t, a.Cache, files["large"]), blobOf(t, a.Cache, files["open"]))
	rig.Check(t, os.Remove(blobOf(t, a.Cache, files["lost"])))
	a.AwaitStatus(func(s control.Status) bool {
		return s.Scrub.Damaged == 4 && s.Scrub.Mended == 4 && !s.Scrub.LastPass.IsZero()
	})
	if fetched := a.Link.Down.Load() - before; fetched > 600<<10 {
		t.Errorf("mending took %d bytes", fetched)
	}
	rig.Check(t, open.Close())

	a.Link.Cut()
	a.AwaitTree(files)
	if pending := a.Status().PendingRecords; pending > 0 {
		t.Errorf("mending has logged %d records", pending)
	}
	scribble(t, 4000, blobOf(t, a.Cache, files["small"]))
	rig.Eventually(t, func() error {
		if _, err := os.ReadFile(a.Path("small")); !errors.Is(err, syscall.ETIMEDOUT) {
			return fmt.Errorf("reading a damaged copy offline gives %w", err)
		}
		return nil
	})
	a.Reconnect()
	a.AwaitTree(files)
}

func TestDamageDoesNotTravelWithAnEdit(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a, b := site.Node("a", slowScrub), site.Node("b")
	type edit struct{ size, damage, write int64 }
	edits := map[string]edit{
		"append to tiny":             {size: 100, damage: 10, write: 100},
		"append to small":            {size: 500 << 10, damage: 1000, write: 500 << 10},
		"append to large":            {size: 2 << 20, damage: 1000, write: 2 << 20},
		"append beside the damage":   {size: 2 << 20, damage: 2<<20 - 50, write: 2 << 20},
		"overwrite far away":         {size: 500 << 10, damage: 1000, write: 400 << 10},
		"overwrite in the block":     {size: 500 << 10, damage: 1000, write: 1100},
		"overwrite in a large block": {size: 2 << 20, damage: 1<<20 + 100, write: 1 << 20},
	}
	files, seed := rig.Files{}, uint64(0)
	for _, isRestarted := range []bool{false, true} {
		for name, e := range edits {
			seed++
			files[name] = rig.Noise(seed, int(e.size))
			a.Write(name, files[name])
		}
		a.Sync()
		if isRestarted {
			a.Link.Cut()
		}
		for name, e := range edits {
			old := files[name]
			scribble(t, e.damage, blobOf(t, a.Cache, old))
			err := writeAt(t, a.Path(name), e.write, "!")
			if isBeside := e.write < e.size && max(e.write-e.damage, e.damage-e.write) < 4096; isRestarted && isBeside {
				// Offline the old bytes cannot be put right, and after the write nothing could tell them from an edit.
				if !errors.Is(err, syscall.EIO) {
					t.Errorf("%s: offline the write gives %v", name, err)
				}
				continue
			}
			rig.Check(t, err)
			files[name] = old[:e.write] + "!" + old[min(e.write+1, e.size):]
		}
		if isRestarted {
			a.KillVenus()
			a.Reconnect()
		}
		a.Sync()
		b.Sync()
		b.WantTree(files)
	}
}

func TestScrubGoesOnAfterARestart(t *testing.T) {
	t.Parallel()
	const files, size = 8, 4 << 20
	a := rig.NewSite(t).Node("a", slowScrub)
	for i := range files {
		a.Write(fmt.Sprint(i), strings.Repeat(fmt.Sprint(i), size))
	}
	a.Sync()
	a.Process.Stop()
	a = rig.NewNode(t, filepath.Dir(a.Dir), a.Name, a.Link.Address, "--scrub-rate=64Mi")
	a.Mount()
	a.AwaitStatus(func(s control.Status) bool { return s.Scrub.CheckedBytes > 5*size })
	a.Restart()
	a.AwaitStatus(func(s control.Status) bool { return !s.Scrub.LastPass.IsZero() })
	if again := a.Status().Scrub.CheckedBytes; again > files*size/2 {
		t.Errorf("after the restart the scrub has read %d bytes", again)
	}
}
