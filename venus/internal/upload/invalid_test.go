package upload_test

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/upload"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// strictVice calls some batches invalid.
type strictVice struct {
	protocol.Service
	refuses func(protocol.Batch) bool
}

func (s strictVice) Reintegrate(ctx context.Context, volume tree.ID, batch protocol.Batch) (protocol.Outcome, error) {
	if s.refuses(batch) {
		return protocol.Outcome{}, protocol.Errorf(protocol.ErrInvalid, "invalid batch: it is bad")
	}
	return s.Service.Reintegrate(ctx, volume, batch)
}

// sendOnce cuts, uploads and commits one epoch.
func (n *node) sendOnce() error {
	e := n.cut()[0]
	n.check(n.Outbox.Upload(n.t.Context(), n.vice, e))
	_, err := n.Outbox.Commit(n.t.Context(), n.vice, e)
	n.check(n.Outbox.Abandon())
	return err
}

// setAside returns the files in the archives of invalid changes.
func (n *node) setAside() map[string]string {
	paths, err := filepath.Glob(filepath.Join(n.invalidDir, "*/changes.tar"))
	n.check(err)
	files := map[string]string{}
	for _, path := range paths {
		file, err := os.Open(path)
		n.check(err)
		archive := tar.NewReader(file)
		for header, err := archive.Next(); err == nil; header, err = archive.Next() {
			data, err := io.ReadAll(archive)
			n.check(err)
			files[header.Name] = string(data)
		}
		n.check(file.Close())
	}
	return files
}

func TestInvalidChangesAreSetAsideAndTheRestLands(t *testing.T) {
	t.Parallel()
	n := newNode(t, protocol.Settings{})
	n.vice = strictVice{n.vice, func(batch protocol.Batch) bool {
		return slices.ContainsFunc(batch.Records, func(r tree.Record) bool { return r.To.Name == "bad" || r.Attribute == "user.bad" })
	}}
	landed := map[string]string{}
	for i := range 12 {
		name := fmt.Sprint("good", i)
		landed[name] = noise(100)
		if n.save(name, landed[name]); i == 4 {
			n.write("bad", "the only copy")
		}
	}
	file, err := n.Lookup(t.Context(), top, "good7")
	n.check(err)
	n.check(n.SetXattr(t.Context(), file.Node, "user.bad", tree.Value{Bytes: "x", Present: true}, volume.Either))

	for n.Pending() > 0 {
		if err := n.sendOnce(); !errors.Is(err, upload.ErrCutAgain) {
			n.check(err)
		}
	}
	if got := n.filesAtVice(); !maps.Equal(got, landed) {
		t.Errorf("Vice has %q", slices.Sorted(maps.Keys(got)))
	}
	if got := n.setAside(); !maps.Equal(got, map[string]string{"bad": "the only copy", "good7": landed["good7"]}) {
		t.Errorf("%q have been set aside", slices.Sorted(maps.Keys(got)))
	}
	if _, err := n.Lookup(t.Context(), top, "bad"); !errors.Is(err, volume.ErrNoEntry) {
		t.Errorf("looking up what Vice has refused gives %v", err)
	}
}

func TestViceThatRefusesEverythingEmptiesNoLog(t *testing.T) {
	t.Parallel()
	n := newNode(t, protocol.Settings{})
	n.vice = strictVice{n.vice, func(protocol.Batch) bool { return true }}
	n.write("f", "contents")
	if err := n.sendOnce(); !errors.Is(err, protocol.ErrInvalid) || n.Pending() == 0 || len(n.setAside()) > 0 {
		t.Errorf("sending gives %v, and leaves %d records", err, n.Pending())
	}
}
