package rollback

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/rig"
)

func wantVolumesCached(n *rig.Node, count int) {
	rig.Eventually(n.T, func() error {
		if volumes, err := os.ReadDir(filepath.Join(n.Cache, "files")); err != nil || len(volumes) != count {
			return fmt.Errorf("node %s has the files of %d volumes, want %d (%w)", n.Name, len(volumes), count, err)
		}
		return nil
	})
}

func TestSalvageBringsBackWhatAnExportLacks(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	nodes := site.Nodes(2, rig.Files{"d/exported": "x", "edited": "v1", "removed": "x"})
	a, b := nodes[0], nodes[1]
	export := filepath.Join(site.Dir, "export.tar")
	site.Volume("export", rig.VolumeName, export)
	a.Write("d/synced", "synced")
	rig.Converge(t, a, b)
	site.Vice.Stop()
	a.Shell("printf logged >d/logged; printf v2 >edited; rm removed")
	b.Write("b", "logged on b")
	a.Process.Stop()
	rig.Check(t, os.RemoveAll(filepath.Join(site.Dir, "vice")))
	site.StartVice()
	site.Volume("import", rig.VolumeName, export)

	t.Log("A node that mounts again gets the new volume, and keeps the old one's cache.")
	exported := rig.Files{"d/exported": "x", "edited": "v1", "removed": "x"}
	rig.Eventually(t, func() error {
		a.Mount()
		err := a.HasTree(exported)
		if err != nil {
			a.Process.Stop()
		}
		return err
	})
	a.Restart()
	a.AwaitStatus(func(s control.Status) bool { return s.Salvage != "" })
	rig.Coda(t, "salvage", a.Dir)
	want := rig.Files{"d/exported": "x", "d/synced": "synced", "d/logged": "logged", "edited": "v2"}
	a.WantTree(want)
	wantVolumesCached(a, 1)
	rig.WantRefusal(t, rig.Command("salvage", a.Dir), "keeps nothing")

	t.Log("A node that has stayed mounted needs only the same command.")
	b.AwaitStatus(func(s control.Status) bool { return s.VolumeGone })
	rig.WantRefusal(t, rig.Command("sync", b.Dir, "--timeout", "100ms"), "coda salvage")
	rig.Coda(t, "salvage", b.Dir)
	want["b"] = "logged on b"
	a.Sync()
	a.WantTree(want)
	wantOpenConflicts(t, a)
}

func TestNodeDropsTheCacheOfADeletedVolumeThatNothingUses(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a := site.Nodes(1, rig.Files{"f": "x"})[0]
	a.Process.Stop()
	site.Volume("delete", rig.VolumeName)
	site.Volume("create", "other")
	args := a.MountArgs()
	args[1] = "other"
	a.Process = rig.Start(t, "node a", args...)
	a.Process.AwaitLine("mounted")
	a.Write("g", "y")
	wantVolumesCached(a, 1)
}

func TestSalvageReachesAVolumeOfAnotherName(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a := site.Nodes(1, rig.Files{"d/synced": "synced"})[0]
	site.Vice.Stop()
	a.Write("logged", "logged")
	a.Process.Stop()
	rig.Check(t, os.RemoveAll(filepath.Join(site.Dir, "vice")))
	site.StartVice()
	site.Volume("create", "other")
	args := a.MountArgs()
	args[1] = "other"
	a.Process = rig.Start(t, "node a", args...)
	a.Process.AwaitLine("mounted")

	rig.Coda(t, "salvage", a.Dir, "--from", rig.VolumeName)
	a.WantTree(rig.Files{"d/synced": "synced", "logged": "logged"})
	wantVolumesCached(a, 1)
}
