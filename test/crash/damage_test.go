package crash

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
	"github.com/kubecoda/kubecoda/venus"
)

func glob(t *testing.T, dir, pattern string) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, pattern))
	if rig.Check(t, err); len(paths) == 0 {
		t.Fatalf("%s has no %s", dir, pattern)
	}
	return paths
}

func blobs(t *testing.T, cache string) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(cache, "files/*/??/*"))
	rig.Check(t, err)
	return paths
}

// blobOf returns the blob in a cache that has the given contents.
func blobOf(t *testing.T, cache, contents string) string {
	t.Helper()
	all := blobs(t, cache)
	i := slices.IndexFunc(all, func(path string) bool { data, _ := os.ReadFile(path); return string(data) == contents })
	if i < 0 {
		t.Fatalf("no blob in %s has %s", cache, describe(contents))
	}
	return all[i]
}

// scribble changes some bytes of files, but neither their lengths nor their times.
func scribble(t *testing.T, offset int64, paths ...string) {
	t.Helper()
	for _, path := range paths {
		info, err := os.Stat(path)
		if rig.Check(t, err); info.Size() > offset+6 {
			file, err := os.OpenFile(path, os.O_WRONLY, 0)
			rig.Check(t, err)
			_, err = file.WriteAt([]byte("damage"), offset)
			rig.Check(t, errors.Join(err, file.Close(), os.Chtimes(path, info.ModTime(), info.ModTime())))
		}
	}
}

func wantProblems(t *testing.T, cache string, problems ...string) {
	t.Helper()
	output, err := rig.Run(rig.Command("fsck", "--cache", cache, "-o", "json"))
	var report venus.Report
	if json.Unmarshal([]byte(output), &report) != nil || err == nil || len(report.Problems) != len(problems) {
		t.Fatalf("fsck says %s%v; want %q", output, err, problems)
	}
	for _, problem := range problems {
		if !strings.Contains(strings.Join(report.Problems, "\n"), problem) {
			t.Errorf("fsck says %q; want %q in that", report.Problems, problem)
		}
	}
}

func TestDamagedCacheIsReportedAndSetAside(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	b := site.Node("b")
	b.Write("sent", v1)
	b.Sync()
	for name, harm := range map[string]func(cache string){
		"log":      func(cache string) { scribble(t, 40, glob(t, cache, "store/*.log")...) },
		"table":    func(cache string) { scribble(t, 40, glob(t, cache, "store/*.sst")...) },
		"manifest": func(cache string) { scribble(t, 40, glob(t, cache, "store/MANIFEST-*")...) },
		"store":    func(cache string) { rig.Check(t, os.RemoveAll(filepath.Join(cache, "store"))) },
	} {
		a := site.Node(name)
		a.Link.Cut()
		a.Restart() // which makes a table
		a.Write("unsent", v2)
		a.Process.Stop()
		harm(a.Cache)
		wantProblems(t, a.Cache, "the store is damaged")

		a.Link.Restore()
		a.Mount()
		aside := filepath.Join(a.Cache, "damaged-1")
		if name == "manifest" { // which holds no row
			a.WantTree(rig.Files{"sent": v1, "unsent": v2})
			b.AwaitTree(rig.Files{"sent": v1, "unsent": v2})
			b.Remove("unsent")
			b.Sync()
		} else {
			a.AwaitTree(rig.Files{"sent": v1})
			wantKept(t, aside, v2)
		}
		if damage := a.Status().Damage; !strings.Contains(damage, aside) || !strings.Contains(a.Process.Output(), "the store is damaged") {
			t.Errorf("with a damaged %s the status says %q, and the log %q", name, damage, a.Process.Output())
		}
		a.Process.Stop()
		wantProblems(t, a.Cache, aside)
	}
}

func TestFsckNamesDamagedFiles(t *testing.T) {
	t.Parallel()
	a := rig.NewSite(t).Node("a")
	a.WriteAll(rig.Files{"rotten\xff": v1, "sound": v2})
	a.Sync()
	a.Link.Cut()
	a.Write("unsent", v3)
	rig.WantRefusal(t, rig.Command("fsck", "--cache", a.Cache), "another process")
	rig.WantRefusal(t, rig.Command("fsck", "--cache", t.TempDir()), "not a cache directory")
	rig.WantRefusal(t, rig.Command("fsck", "--data", a.Cache), `"cache" directory`)
	a.Process.Stop()
	if got, want := rig.Coda(t, "fsck", "--cache", a.Cache), "Checked 1 volume, 4 objects, 3 cached files and 2 unsent changes.\n"; got != want {
		t.Errorf("fsck says %q, want %q", got, want)
	}

	scribble(t, 5000, blobOf(t, a.Cache, v1))
	rig.Check(t, os.Remove(blobOf(t, a.Cache, v3)))
	wantProblems(t, a.Cache, `"rotten\xff" is corrupt`, "unsent has changes that Vice lacks")
	a.Mount()
	if _, err := os.ReadFile(a.Path("rotten\xff")); !errors.Is(err, syscall.ETIMEDOUT) {
		t.Errorf("reading the rotten copy offline gives %v", err)
	}
	a.Write("unsent", "again")
	a.Reconnect()
	a.Sync()
	a.WantTree(rig.Files{"rotten\xff": v1, "sound": v2, "unsent": "again"})
	a.Process.Stop()
	wantSound(t, "--cache", a.Cache)
}

func TestLoneViceRefusesADamagedStoreAndMendsItsIndex(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a, data := site.Node("a"), filepath.Join(site.Dir, "vice")
	a.Write("f", v1)
	a.Sync()
	site.Vice.Stop()
	scribble(t, 40, glob(t, data, "chunks/index/*.log")...)
	site.StartVice()
	site.Node("b").WantTree(rig.Files{"f": v1})
	site.Vice.Stop()
	wantSound(t, "--data", data)

	scribble(t, 40, glob(t, data, "store/MANIFEST-*")...)
	for range 2 {
		rig.WantRefusal(t, rig.Command("vice", "--data", data, "--listen", "127.0.0.1:0", "--insecure"), "the store is damaged", "backup")
	}
}
