package ordering

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

// landsOnBalance makes a change that passes the volume's capacity only on the way, with
// 8 of 10 MiB in use. The change is made offline, and while connected.
func landsOnBalance(t *testing.T, change func(a *rig.Node), result func(before rig.Files) rig.Files) {
	t.Parallel()
	for name, isOffline := range map[string]bool{"offline": true, "connected": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			before := rig.Files{"d/old": rig.Noise(1, 4*mib), "other": rig.Noise(2, 4*mib)}
			a, b := rig.TwoNodes(t, before, "capacity=10Mi")
			if isOffline {
				a.Disconnect()
			}
			change(a)
			a.Reconnect()
			drain(a)
			b.AwaitTree(result(before))
		})
	}
}

func TestReplacementThatFitsOnBalanceLands(t *testing.T) {
	next := rig.Noise(3, 4*mib)
	landsOnBalance(t, func(a *rig.Node) {
		a.Save("d/old", next)
	}, func(before rig.Files) rig.Files {
		return rig.Files{"d/old": next, "other": before["other"]}
	})
}

func TestRemovalBehindARenamedDirectoryMakesRoom(t *testing.T) {
	big := rig.Noise(3, 5*mib)
	landsOnBalance(t, func(a *rig.Node) {
		a.Write("d/big", big)
		a.Rename("d", "e")
		a.Remove("e/old")
	}, func(before rig.Files) rig.Files {
		return rig.Files{"e/big": big, "other": before["other"]}
	})
}

func TestWriterIsToldThatTheVolumeIsFull(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"new", "rewritten"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			files := rig.Files{"filler": rig.Noise(1, 4*mib-3), "rewritten": "old"}
			a, b := rig.TwoNodes(t, files, "capacity=4Mi")
			err := writeSynced(a.Path(name), rig.Noise(2, 2*mib))
			if !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EDQUOT) {
				t.Errorf("writing, syncing and closing gave %v, want ENOSPC or EDQUOT", err)
			}
			rig.Throughout(t, aWhile, func() error {
				return errors.Join(has(b, "new", absent), has(b, "rewritten", "old"))
			})

			// The program makes room, and tries again.
			a.Remove("filler")
			second := rig.Noise(3, 2*mib)
			rig.Check(t, writeSynced(a.Path(name), second))
			drain(a)
			b.Sync()
			rig.Check(t, has(b, name, second))
		})
	}
}

func TestIndependentFileLandsBehindOneThatDoesNotFit(t *testing.T) {
	t.Parallel()
	filler, large := rig.Noise(1, 900*kib), rig.Noise(2, 600*kib)
	a, b := rig.TwoNodes(t, rig.Files{"filler": filler}, "capacity=1Mi", "ordering=Independent")
	a.Disconnect()
	a.Write("tmp", large)
	a.Rename("tmp", "large")
	a.Write("tmp", "ok")
	a.Rename("tmp", "small")
	a.Reconnect()
	rig.Within(t, rig.Promised(10*time.Second), func() error { return b.HasTree(rig.Files{"filler": filler, "small": "ok"}) })
	b.Remove("filler")
	b.AwaitTree(rig.Files{"large": large, "small": "ok"})
}

// A cache of less than 512 MiB would not show the fault that these two tests are for:
// that a writer who finds ample room is never checked again.
const (
	cacheSize = 600 * mib
	flood     = `dd if=/dev/urandom of=large bs=1M count=1000`
)

func floodedNode(t *testing.T) *rig.Node {
	return rig.NewSite(t).Node("a", append([]string{"--cache-size", fmt.Sprint(cacheSize)}, rig.Patient...)...)
}

func staysNearItsSize(n *rig.Node) error {
	if used := n.CacheUsage(); used > cacheSize+cacheSize/20 {
		return fmt.Errorf("a cache of %d MiB takes %d MiB", cacheSize/mib, used/mib)
	}
	return nil
}

func TestOfflineWriterIsRefusedAtTheCachesSize(t *testing.T) {
	t.Parallel()
	a := floodedNode(t)
	a.Disconnect()
	writer := a.Background("export LC_ALL=C; " + flood)
	if err := writer.Wait(); err == nil || !strings.Contains(err.Error(), "No space left") {
		t.Errorf("the writer ended with %v, want ENOSPC", err)
	}
	rig.Check(t, staysNearItsSize(a))
}

func TestConnectedWriterIsSlowedAndLetsOthersWrite(t *testing.T) {
	t.Parallel()
	a := floodedNode(t)
	a.Link.Shape(0, 8*rig.Mbit)
	writer := a.Background(flood)
	// The writer has been slowed once a second passes in which it adds little.
	size, measured := int64(0), time.Now()
	rig.Eventually(t, func() error {
		rig.Check(t, staysNearItsSize(a))
		writer.WantRunning()
		if info, err := os.Stat(a.Path("large")); err == nil && time.Since(measured) > time.Second {
			added := info.Size() - size
			size, measured = info.Size(), time.Now()
			if size > cacheSize/3 && added < 4*mib {
				return nil
			}
		}
		return fmt.Errorf("the writer is at %d MiB, and has not been slowed", size/mib)
	})

	small := a.Background("echo x >small")
	rig.Within(t, rig.Promised(time.Second), func() error {
		if !small.HasEnded() {
			return errors.New("the small write has not returned")
		}
		return nil
	})
	rig.Check(t, small.Wait())
	rig.Check(t, staysNearItsSize(a))
	writer.WantRunning()
}
