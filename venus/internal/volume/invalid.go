package volume

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"

	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/tarexport"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// setAside durably saves records that Vice calls invalid, in a directory of their own: their
// objects as this node has them in a tar archive, and a description beside that.
func (v *Volume) setAside(records []tree.Record, invalid error) error {
	dir := filepath.Join(v.config.InvalidDir, records[0].ID.String())
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	var (
		text bytes.Buffer
		ids  []tree.ID
		met  = map[tree.ID]bool{tree.Root: true}
	)
	fmt.Fprintf(&text, "Vice has refused these changes: %v\n", invalid)
	err := v.meta.Read(func(c *cache.Cache) error {
		for _, r := range records {
			if !met[r.Object] {
				ids, met[r.Object] = append(ids, r.Object), true
			}
			describe(&text, c, r)
		}
		return nil
	})
	if err == nil {
		err = writeDurably(filepath.Join(dir, "changes.tar"), func(w io.Writer) error { return v.exportAll(tarexport.NewWriter(w), ids) })
	}
	if err == nil {
		err = writeDurably(filepath.Join(dir, "changes.txt"), func(w io.Writer) error {
			_, err := text.WriteTo(w)
			return err
		})
	}
	for parent, n := dir, 0; n < 4; parent, n = filepath.Dir(parent), n+1 { // up to the cache's own directory
		err = errors.Join(err, datadir.Sync(parent))
	}
	if err == nil {
		v.config.Logger.Error("changes that Vice calls invalid have been set aside", "dir", dir, "error", invalid)
	}
	return err
}

func describe(w io.Writer, c *cache.Cache, r tree.Record) {
	fmt.Fprintf(w, "%s %s %s", r.Op, r.Kind, c.Describe(r.Object))
	for _, name := range r.Names() {
		fmt.Fprintf(w, " %q", tree.Path(c, name))
	}
	if r.Op == tree.OpSet {
		fmt.Fprintf(w, " %q to %#v", r.Attribute, r.Value)
	}
	fmt.Fprintln(w)
}

func writeDurably(path string, write func(io.Writer) error) error {
	file, err := renameio.NewPendingFile(path, renameio.WithTempDir(filepath.Dir(path)), renameio.WithPermissions(0o600))
	if err != nil {
		return err
	}
	defer file.Cleanup() //nolint:errcheck // the first error is the one to report
	if err := write(file); err != nil {
		return err
	}
	return file.CloseAtomicallyReplace()
}
