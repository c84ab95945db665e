package catalog_test

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/kubecoda/kubecoda/csi/internal/catalog"
)

var (
	quiet  = slog.New(slog.DiscardHandler)
	sample = catalog.Volumes{"shop/models": {Place: catalog.Place{Name: "shop.models.1f", Servers: []string{"127.0.0.1:7243"}}}}
)

// Nodes upgrade while offline, so what one plugin wrote, every later one must read.
func TestReadsVersion1(t *testing.T) {
	path := filepath.Join(t.TempDir(), "catalog.json")
	must(t, os.WriteFile(path, []byte(`{"version": 1, "data": {
		"shop/models": {"name": "shop.models.1f", "servers": ["127.0.0.1:7243"], "addedLater": true}}}`), 0o600))
	wantVolumes(t, catalog.Open(path, quiet), sample)
}

func TestUnreadableFileIsSetAside(t *testing.T) {
	for _, text := range []string{"", `{"version": 1, "da`, `{"version": 2, "data": {}}`, `{"version": 1, "data": {"a/b": 7}}`} {
		path := filepath.Join(t.TempDir(), "catalog.json")
		must(t, os.WriteFile(path, []byte(text), 0o600))

		c := catalog.Open(path, quiet)
		wantVolumes(t, c, nil)
		must(t, c.Replace(sample))
		wantVolumes(t, catalog.Open(path, quiet), sample)
		if kept, err := os.ReadFile(path + ".unreadable"); err != nil || string(kept) != text {
			t.Errorf("%q was kept as %q (%v)", text, kept, err)
		}
	}
}

func TestSameContentsAreNotWrittenAgain(t *testing.T) {
	path := filepath.Join(t.TempDir(), "catalog.json")
	must(t, catalog.Open(path, quiet).Replace(sample))
	before, err := os.Stat(path)
	must(t, err)
	must(t, catalog.Open(path, quiet).Replace(sample))
	after, err := os.Stat(path)
	must(t, err)
	if !os.SameFile(before, after) {
		t.Error("the file was replaced")
	}
}

func TestFailedWriteTakesEffectAndIsRetried(t *testing.T) {
	path := filepath.Join(t.TempDir(), "missing", "catalog.json")
	c := catalog.Open(path, quiet)
	if c.Replace(sample) == nil {
		t.Fatal("the write did not fail")
	}
	wantVolumes(t, c, sample)

	must(t, os.Mkdir(filepath.Dir(path), 0o700))
	must(t, c.Replace(sample))
	wantVolumes(t, catalog.Open(path, quiet), sample)
}

func TestVolumeKeepsItsLastServers(t *testing.T) {
	c := catalog.Open(filepath.Join(t.TempDir(), "catalog.json"), quiet)
	must(t, c.Replace(sample))
	must(t, c.Replace(catalog.Volumes{"shop/models": {Place: catalog.Place{Name: "shop.models.1f"}}}))
	wantVolumes(t, c, sample)

	must(t, c.Replace(catalog.Volumes{"shop/models": {Place: catalog.Place{Name: "another"}}}))
	wantVolumes(t, c, catalog.Volumes{"shop/models": {Place: catalog.Place{Name: "another"}}})
}

func wantVolumes(t *testing.T, c *catalog.Catalog, want catalog.Volumes) {
	t.Helper()
	if diff := cmp.Diff(want, c.Volumes()); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
