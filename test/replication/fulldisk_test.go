package replication

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/test/rig"
)

func init() {
	if os.Geteuid() != 0 && os.Getenv("CI") != "true" {
		return // they need to mount a tmpfs
	}
	// A member refuses contents with the first, and its log too with the second.
	faults["nearly full disk"] = func(g rig.Group, victim *rig.Member, random *rand.Rand) func() {
		return fillDisk(g, victim, 32<<20+random.Int64N(64<<20))
	}
	faults["full disk"] = func(g rig.Group, victim *rig.Member, _ *rand.Rand) func() { return fillDisk(g, victim, 0) }
}

// fillDisk has another program take all but so many bytes of a running member's disk, and of
// the room that its ballast then gives up. The member must outlive that.
func fillDisk(g rig.Group, victim *rig.Member, free int64) (cure func()) {
	t := victim.T
	disk := moveToSmallDisk(g, victim)
	filler, err := os.Create(filepath.Join(disk, "filler"))
	rig.Check(t, err)
	rig.Eventually(t, func() error {
		ballast, ballastErr := os.Stat(filepath.Join(victim.Data, "ballast"))
		var stat syscall.Statfs_t
		info, err := filler.Stat()
		rig.Check(t, errors.Join(ballastErr, err, syscall.Statfs(disk, &stat)))
		if more := int64(stat.Bavail)*stat.Bsize - free; more > 0 {
			err = syscall.Fallocate(int(filler.Fd()), 0, info.Size(), more)
		}
		if err == nil && free == 0 && ballast.Size() > 16<<20 {
			err = errors.New("the member keeps its ballast")
		}
		return err
	})
	return func() {
		rig.Check(t, errors.Join(filler.Close(), os.Remove(filler.Name())))
		// The member stays on this disk for the rest of the test, however much that writes.
		rig.Check(t, syscall.Mount("disk", disk, "tmpfs", syscall.MS_REMOUNT, "size=4g"))
		select {
		case <-victim.Exited():
			t.Fatalf("%s has died of its full disk", victim.Name)
		default:
		}
	}
}

// moveToSmallDisk restarts a member with its data on a tmpfs, and leaves it the role that it had.
func moveToSmallDisk(g rig.Group, m *rig.Member) (disk string) {
	t, leader := m.T, g.Settle()
	m.Stop()
	disk = t.TempDir()
	rig.Check(t, syscall.Mount("disk", disk, "tmpfs", 0, fmt.Sprint("size=", 256<<20+2*bytesIn(m))))
	t.Cleanup(func() { rig.Check(t, syscall.Unmount(disk, syscall.MNT_DETACH)) })
	rig.Folder{T: t, Dir: disk}.Shell(`mv "$1" data; mkdir "$1"`, m.Data)
	m.Data = filepath.Join(disk, "data")
	m.Start()
	rig.Eventually(t, func() error {
		_, err := rig.Run(rig.Command(g.Settle().At("vice", "hand-over", leader.Name)...))
		return err
	})
	return disk
}

func bytesIn(m *rig.Member) (total int64) {
	for _, pack := range packsOf(m) {
		info, err := os.Stat(pack)
		rig.Check(m.T, err)
		total += info.Size()
	}
	return total
}

// Such a member still hears its leader and answers every probe, so nothing else would move a node away from it.
func TestMemberThatCannotKeepUpSendsNodesToAnother(t *testing.T) {
	rig.NeedRoot(t)
	t.Parallel()
	g := rig.StartGroup(t)
	leader := g.Settle()
	full := g.Without(leader)[0]
	cure := fillDisk(g, full, 0)
	client, err := rpc.Dial(t.Context(), rig.Group{full}.Addresses(), insecure)
	rig.Check(t, err)
	defer client.Close()
	awaitCutOff := func(want bool) {
		t.Helper()
		rig.Eventually(t, func() error {
			leader.Coda("volume", "create", tree.NewMint().Next().String())
			ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
			defer cancel()
			_, _ = client.Volumes(ctx) // a call that needs the latest commit
			if err := client.Probe(t.Context()); err != nil || client.CutOff() != want {
				return fmt.Errorf("the member's probe says that it is cut off: %v (%w)", client.CutOff(), err)
			}
			return nil
		})
	}
	awaitCutOff(true)
	cure()
	awaitCutOff(false)
}
