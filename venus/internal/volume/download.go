package volume

import (
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/atlas"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/container"
)

// reserver makes room in the cache, as Space.Reserve does.
type reserver func(ctx context.Context, bytes int64) (release func(), err error)

// arrival is a version of a file on its way into the cache. Its container stays
// in the trash until it is whole.
type arrival struct {
	file    tree.ID
	fresh   cache.Copy
	isWhole bool
	// leaves, if not nil, are the chunks right below the root, for the atlas.
	leaves []content.Ref
}

func arrivalOf(e *cache.Entry, container uint64) arrival {
	o := e.View()
	return arrival{file: o.ID, fresh: cache.Copy{Container: container, Content: o.Content, Size: o.Content.Size, Mtime: o.Mtime}}
}

// expect sets a container aside for a file, if it needs one.
func (v *Volume) expect(c *cache.Cache, id tree.ID) (a arrival, isNeeded bool) {
	e := c.Entry(id)
	if !v.needsDownload(c, e) {
		return a, false
	}
	a = arrivalOf(e, c.NextNumber())
	c.Reserve(a.fresh.Container)
	return a, true
}

// admit makes an arrival its file's copy, or discards it.
func (v *Volume) admit(c *cache.Cache, a arrival) {
	e := c.Entry(a.file)
	c.Untrash(a.fresh.Container)
	if !a.isWhole || !v.needsDownload(c, e) {
		c.Discard(a.fresh.Container, a.fresh.Bytes)
		return
	}
	c.Watch()
	if root := a.fresh.Content; root.Level == 0 || a.leaves != nil {
		atlas.NoteManifest(c.Tx(), a.fresh.Container, content.ManifestOf(root, a.leaves))
	}
	if v.files[e.Node] != nil {
		c.Supersede(e)
	}
	c.SetCopy(e, a.fresh)
	v.fetched.Add(a.fresh.Size)
}

// download gives a file a copy of its current version. One that is interrupted
// goes on where it was, also after a restart.
func (v *Volume) download(ctx context.Context, vice protocol.Service, id tree.ID, reserve reserver) error {
	var (
		a arrival
		p *partial
	)
	err := v.write(func(c *cache.Cache) error {
		if e := c.Entry(id); v.needsDownload(c, e) {
			p = v.claimPartial(c, id, e.View().Content)
			a = arrivalOf(e, p.container)
		}
		return nil
	})
	if err != nil || p == nil {
		return err
	}
	release, err := v.collect(ctx, v.chunks(vice), p, 0, a.fresh.Size, reserve)
	if err == nil {
		defer release()
		a.fresh.Bytes, err = v.finishPartial(p)
	}
	if err != nil {
		return errors.Join(err, v.putAside(p, err))
	}
	a.isWhole = true
	return v.write(func(c *cache.Cache) error {
		v.closePartial(c, p)
		v.admit(c, a)
		return nil
	})
}

func (v *Volume) finishPartial(p *partial) (bytes int64, err error) {
	file, err := v.openPartial(p)
	if err != nil {
		return 0, err
	}
	bytes, err = finish(file, p.Version.Size)
	return bytes, errors.Join(err, file.Close())
}

func finish(file *container.File, size int64) (bytes int64, err error) {
	if err := file.Truncate(size); err != nil {
		return 0, err
	}
	if err := file.Seal(); err != nil {
		return 0, err
	}
	state, err := file.State()
	return state.Bytes, err
}
