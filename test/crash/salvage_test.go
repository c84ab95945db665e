package crash

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

// wantKept fails unless some file below dir has the given contents.
func wantKept(t *testing.T, dir, contents string) {
	t.Helper()
	var found bool
	rig.Check(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		data, _ := os.ReadFile(path)
		found = found || string(data) == contents
		return err
	}))
	if !found {
		t.Errorf("no file in %s has %s", dir, describe(contents))
	}
}

// flipAt flips a bit of the first name that any of the files has.
func flipAt(t *testing.T, name string, paths ...string) {
	t.Helper()
	for _, path := range paths {
		data, err := os.ReadFile(path)
		rig.Check(t, err)
		if at := bytes.Index(data, []byte(name)); at >= 0 {
			data[at] ^= 1
			rig.Check(t, os.WriteFile(path, data, 0o600))
			return
		}
	}
	t.Fatalf("none of %q has %q", paths, name)
}

func TestDamagedLogGivesUpOnlyWhatFollowsTheDamage(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a := site.Node("a")
	before, after := rig.Files{"edited": v1}, rig.Files{"edited": v1 + "more"}
	a.WriteAll(before)
	a.Sync()
	a.Link.Cut()
	a.Mkdir("d")
	for i := range 40 {
		name, contents := fmt.Sprintf("d/file-%02d", i), rig.Noise(uint64(i), 3000)
		if i == 37 {
			rig.Check(t, os.Symlink("nowhere", a.Path("d/damage")))
		}
		rig.Check(t, write(a.Path(name), os.O_CREATE, contents, true))
		if i < 37 {
			before[name] = contents
		} else {
			after[name] = contents
		}
	}
	rig.Check(t, write(a.Path("edited"), os.O_APPEND, "more", true))
	a.Crash()
	flipAt(t, "nowhere", glob(t, a.Cache, "store/*.log")...)

	a.Mount()
	a.WantTree(before)
	aside := filepath.Join(a.Cache, "damaged-1")
	rig.Folder{T: t, Dir: filepath.Join(aside, "saved", rig.VolumeName)}.WantTree(after)
	a.Write("offline", v2)
	before["offline"] = v2

	a.Reconnect()
	rig.WantRefusal(t, rig.Command("sync", a.Dir), aside, "copy what you need")
	site.Node("b").WantTree(before)
	rig.Check(t, os.RemoveAll(aside))
	a.Sync()
	wantNoConflicts(t, a)
	a.Process.Stop()
	wantSound(t, "--cache", a.Cache)
}

func TestStoreThatGoesBackUndoesNothingThatViceHas(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a := site.Node("a")
	a.Disconnect()
	rig.Check(t, write(a.Path("f"), os.O_CREATE, v1, true))
	rig.Check(t, os.Symlink("nowhere", a.Path("damage")))
	a.Reconnect()
	a.Sync()
	a.Remove("damage")
	a.Write("f", v2)
	a.Sync()
	rig.Eventually(t, func() error {
		if all := blobs(t, a.Cache); len(all) > 1 {
			return fmt.Errorf("the cache has %q", all)
		}
		return nil
	})
	a.Process.Stop()
	flipAt(t, "nowhere", glob(t, a.Cache, "store/*.log")...)

	a.Mount()
	rig.Check(t, os.RemoveAll(filepath.Join(a.Cache, "damaged-1")))
	a.Sync()
	a.WantTree(rig.Files{"f": v2})
	wantNoConflicts(t, a)
}

func TestStoreThatGoesBackSavesAnEditOfAFileThatWasSentSince(t *testing.T) {
	t.Parallel()
	a := rig.NewSite(t).Node("a")
	a.Disconnect()
	rig.Check(t, write(a.Path("f"), os.O_CREATE, "first", true))
	rig.Check(t, os.Symlink("nowhere", a.Path("damage")))
	a.Reconnect()
	a.Sync()
	a.Link.Cut()
	rig.Check(t, write(a.Path("f"), 0, "later", true))
	a.Crash()
	flipAt(t, "nowhere", glob(t, a.Cache, "store/*.log")...)

	a.Mount()
	rig.Folder{T: t, Dir: filepath.Join(a.Cache, "damaged-1", "saved", rig.VolumeName)}.WantTree(rig.Files{"f": "later"})
}

func TestDamagedTableLeavesFilesByNameAndAMount(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a, sent, unsent := site.Node("a"), rig.Files{"sent": v1}, rig.Files{}
	a.WriteAll(sent)
	a.Sync()
	a.Link.Cut()
	for i := range 100 {
		unsent[fmt.Sprint("d/", i)] = fmt.Sprint("file ", i)
	}
	a.WriteAll(unsent)
	a.Restart() // which makes a table
	a.Process.Stop()
	scribble(t, 10000, glob(t, a.Cache, "store/*.sst")...) // among the log's records

	a.Mount()
	aside := filepath.Join(a.Cache, "damaged-1")
	rig.Folder{T: t, Dir: filepath.Join(aside, "saved", rig.VolumeName)}.WantTree(unsent)
	a.Reconnect()
	a.AwaitTree(sent)
	rig.WantRefusal(t, rig.Command("sync", a.Dir), aside)
	a.Shell(`cp -r "$1"/saved/*/. . && rm -r "$1"`, aside)
	a.Sync()
	maps.Copy(sent, unsent)
	site.Node("b").WantTree(sent)
}

func TestSyncFailsWhileInvalidChangesAreKept(t *testing.T) {
	t.Parallel()
	a := rig.NewSite(t).Node("a")
	dir := filepath.Join(a.Cache, "invalid", rig.VolumeName)
	rig.Check(t, os.MkdirAll(filepath.Join(dir, "some"), 0o700))
	rig.WantRefusal(t, rig.Command("sync", a.Dir), dir, "changes.tar")
	if damage := a.Status().Damage; !strings.Contains(damage, dir) {
		t.Errorf("the status says %q", damage)
	}
	rig.Check(t, os.RemoveAll(dir))
	a.Sync()
}
