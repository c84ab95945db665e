package volume

import (
	"archive/tar"
	"errors"
	"io"
	"time"

	"github.com/kubecoda/kubecoda/internal/closure"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

// Unsent describes the records in the log, in order. Paths are today's.
func (v *Volume) Unsent() (changes []control.Change, err error) {
	err = v.scan(0, func(c *cache.Cache, entry changelog.Entry) bool {
		r := entry.Record
		change := control.Change{
			Op: r.Op.String(), Kind: r.Kind.String(), Time: time.Unix(0, r.Time).UTC(),
			Attribute: string(r.Attribute), Held: v.outbox.holds[r.Object].reason,
		}
		names, objects := r.Names(), lastKnown{c}
		if len(names) == 0 {
			names = objects.Object(r.Object).Links
		}
		if change.Path = "."; len(names) > 0 {
			change.Path = tree.Path(objects, names[0])
		}
		if r.Op == tree.OpRename {
			change.NewPath = tree.Path(objects, r.To)
		}
		if e := c.Entry(r.Object); r.Op == tree.OpStore && e != nil {
			change.Bytes = e.Copy.Size
		}
		changes = append(changes, change)
		return true
	})
	return changes, err
}

// lastKnown shows what this node has removed as it last was.
type lastKnown struct{ *cache.Cache }

func (k lastKnown) Object(id tree.ID) tree.Object {
	o := k.Cache.Object(id)
	if e := k.Entry(id); e != nil && !o.Exists() && e.LastName != (tree.Link{}) {
		o.Links = []tree.Link{e.LastName}
	}
	return o
}

// Export writes the objects that have unsent changes to a tar archive: the
// thesis's closure. It needs no server. A file whose contents are not cached,
// and so are unchanged, is left out.
func (v *Volume) Export(w io.Writer) error {
	if _, err := v.Publish(); err != nil {
		return err
	}
	var (
		ids  []tree.ID
		seen = map[tree.ID]bool{tree.Root: true}
	)
	err := v.scan(0, func(_ *cache.Cache, entry changelog.Entry) bool {
		if id := entry.Record.Object; !seen[id] {
			seen[id] = true
			ids = append(ids, id)
		}
		return true
	})
	archive := tar.NewWriter(w)
	for _, id := range ids {
		if err == nil {
			err = v.export(archive, id)
		}
	}
	if err != nil {
		return err
	}
	return archive.Close()
}

func (v *Volume) export(archive *tar.Writer, id tree.ID) error {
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
		if held := c.Entry(id).Copy; held.Exists() {
			file, err = v.config.Blobs.Open(held.Blob)
		}
		return err
	})
	if err != nil || file == nil {
		return errors.Join(err, closure.Add(archive, o, paths, nil))
	}
	defer file.Close()
	state, err := file.State()
	if err != nil {
		return err
	}
	return closure.Add(archive, o, paths, io.NewSectionReader(file, 0, state.Size))
}
