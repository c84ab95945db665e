package volume

import (
	"context"
	"errors"
	"io"

	"github.com/kubecoda/kubecoda/internal/tarexport"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

// Export writes the objects that have unsent changes to a tar archive: the
// thesis's closure. It needs no server. A file whose contents are not cached,
// and so are unchanged, is left out.
func (v *Volume) Export(ctx context.Context, w io.Writer) error {
	if _, err := v.Publish(ctx); err != nil {
		return err
	}
	var (
		ids  []tree.ID
		seen = map[tree.ID]bool{tree.Root: true}
	)
	err := v.Outbox.Scan(func(_ *cache.Cache, entry changelog.Entry) {
		if id := entry.Record.Object; !seen[id] {
			seen[id] = true
			ids = append(ids, id)
		}
	})
	if err != nil {
		return err
	}
	return v.exportAll(tarexport.NewWriter(w), ids)
}

func (v *Volume) exportAll(archive *tarexport.Writer, ids []tree.ID) error {
	for _, id := range ids {
		if err := v.export(archive, id); err != nil {
			return err
		}
	}
	return archive.Close()
}

func (v *Volume) export(archive *tarexport.Writer, id tree.ID) error {
	var (
		o     tree.Object
		paths []string
		file  *blob.File
	)
	err := v.meta.Read(func(c *cache.Cache) (err error) {
		if o = c.Object(id); !o.Exists() || o.Kind == tree.File && !o.Content.IsZero() && !c.Entry(id).Copy.Exists() {
			return nil
		}
		for _, link := range o.Links {
			paths = append(paths, tree.Path(c, link))
		}
		if o.Validate() != nil { // tar may have no form for its names or attributes either
			paths, o.Xattrs = []string{id.String()}, nil
		}
		if held := c.Entry(id).Copy; held.Exists() {
			file, err = v.config.Blobs.Open(held.Blob)
		}
		return err
	})
	if err != nil || file == nil {
		return errors.Join(err, archive.Add(o, paths, nil))
	}
	defer file.Close()
	state, err := file.State()
	if err != nil {
		return err
	}
	contents, err := tarexport.File(file.File, state.Size)
	if err != nil {
		return err
	}
	return archive.Add(o, paths, contents)
}
