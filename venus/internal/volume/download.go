package volume

import (
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/container"
)

// reserver makes room in the cache, as Space.Reserve does.
type reserver func(ctx context.Context, bytes int64) (release func(), err error)

// arrival is a version of a file on its way into the cache. Its container stays
// in the trash until it is whole.
type arrival struct {
	file       tree.ID
	fresh, old cache.Copy
	isWhole    bool
}

// expect sets a container aside for a file, if it needs one.
func (v *Volume) expect(c *cache.Cache, id tree.ID) (a arrival, isNeeded bool) {
	e := c.Entry(id)
	if !v.needsDownload(c, e) {
		return a, false
	}
	o := e.View()
	a = arrival{file: id, old: e.Copy, fresh: cache.Copy{Container: c.NextNumber(), Content: o.Content, Size: o.Content.Size, Mtime: o.Mtime}}
	c.Reserve(a.fresh.Container)
	return a, true
}

// admit makes an arrival its file's copy, or discards it.
func (v *Volume) admit(c *cache.Cache, a arrival) {
	e := c.Entry(a.file)
	if !a.isWhole || !v.needsDownload(c, e) {
		c.Discard(a.fresh.Container, a.fresh.Bytes)
		return
	}
	c.Watch()
	c.Untrash(a.fresh.Container)
	if v.files[e.Node] != nil {
		c.Supersede(e)
	}
	c.SetCopy(e, a.fresh)
}

// download gives a file a copy of its current version.
func (v *Volume) download(ctx context.Context, vice protocol.Service, id tree.ID, reserve reserver) error {
	var (
		a        arrival
		isNeeded bool
	)
	err := v.write(func(c *cache.Cache) error {
		a, isNeeded = v.expect(c, id)
		return nil
	})
	if err != nil || !isNeeded {
		return err
	}
	release, err := reserve(ctx, a.fresh.Size)
	if err == nil {
		defer release()
		a.fresh.Bytes, err = v.fill(ctx, vice.Chunks(v.config.ID), a.fresh, a.old)
	}
	a.isWhole = err == nil
	return errors.Join(err, v.write(func(c *cache.Cache) error {
		v.admit(c, a)
		return nil
	}))
}

// reuseAbove is the size from which it pays to look for chunks in an old copy.
const reuseAbove = 2 * content.MaxChunk

// fill writes and seals the container of fresh, and returns the space that it takes.
func (v *Volume) fill(ctx context.Context, chunks content.Source, fresh, old cache.Copy) (bytes int64, err error) {
	var reusable content.File
	if min(old.Size, fresh.Size) > reuseAbove {
		// An old copy that is gone or unreadable only costs a longer download.
		if file, err := v.config.Containers.Open(old.Container); err == nil {
			defer file.Close()
			reusable.Manifest, _ = content.Scan(file)
			reusable.Data = file
		}
	}
	file, err := v.config.Containers.Create(fresh.Container)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	if err := content.Download(ctx, chunks, fresh.Content, file, reusable); err != nil {
		return 0, err
	}
	return finish(file, fresh.Size)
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
