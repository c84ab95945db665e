package crash

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

func TestMain(m *testing.M) {
	reportPoints()
	rig.Main(m)
}

// nodeOnDisk returns a node whose cache is on a disk of its own.
func nodeOnDisk(t *testing.T, site *rig.Site, flags ...string) (*rig.Node, *rig.Disk) {
	t.Helper()
	disk := rig.NewDisk(t, filepath.Join(site.Dir, "a-cache"))
	return site.Node("a", flags...), disk
}

// reboot ends a node whose disk has failed, and starts it again if its cache is sound.
func reboot(t *testing.T, n *rig.Node, disk *rig.Disk, open ...*os.File) {
	t.Helper()
	n.Crash()
	for _, file := range open {
		_ = file.Close() // the mount is dead
	}
	rig.Check(t, syscall.Unmount(n.Dir, syscall.MNT_DETACH))
	disk.Restore()
	wantSound(t, "--cache", n.Cache)
	n.Mount()
}

func wantSound(t *testing.T, flag, dir string) {
	t.Helper()
	if output, err := rig.Run(rig.Command("fsck", flag, dir)); err != nil {
		t.Fatalf("fsck says %s%v", output, err)
	}
}

func wantNoConflicts(t *testing.T, n *rig.Node) {
	t.Helper()
	if all := n.Conflicts(); len(all) > 0 {
		t.Fatalf("there are conflicts: %+v", all)
	}
}

// write writes to a file, which it opens with flags and perhaps syncs.
func write(path string, flags int, contents string, sync bool) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|flags, 0o644)
	if err != nil {
		return err
	}
	if _, err = file.WriteString(contents); err == nil && sync {
		err = file.Sync()
	}
	return errors.Join(err, file.Close())
}
