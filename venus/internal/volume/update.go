package volume

import (
	"context"
	"errors"
	"io"
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// FetchOutdated deals with the files that have got new versions since they were
// cached. With Push it fetches them all; otherwise only what has been appended
// to those that programs are reading. It confirms what was borrowed first.
func (v *Volume) FetchOutdated(ctx context.Context, vice protocol.Service) error {
	if err := v.Confirm(ctx, vice); err != nil {
		return err
	}
	v.mu.Lock()
	ids := slices.Collect(maps.Keys(v.outdated))
	clear(v.outdated)
	v.mu.Unlock()
	for i, id := range ids {
		var err error
		if v.Settings().OnUpdate == protocol.Push {
			err = v.fetch(ctx, id)
		} else if v.isOpen(id) {
			err = v.extend(ctx, vice, id)
		}
		if errors.Is(err, protocol.ErrUnavailable) || ctx.Err() != nil {
			v.mu.Lock()
			defer v.mu.Unlock()
			v.heed(cache.Effects{Outdated: ids[i:]})
			return err
		} else if err != nil {
			v.config.Logger.Warn("cannot fetch a new version", "error", err)
		}
	}
	return nil
}

func (v *Volume) isOpen(id tree.ID) (isOpen bool) {
	err := v.read(func(c *cache.Cache) error {
		e := c.Entry(id)
		isOpen = e != nil && v.files[e.Node] != nil
		return nil
	})
	return isOpen && err == nil
}

// overwrite changes a blob to the version to, whose bytes from offset
// on are in data. A crash on the way leaves it unsealed, and so it is dropped.
func (v *Volume) overwrite(node Node, held cache.Copy, to content.Ref, offset int64, data io.Reader) (_ cache.Copy, err error) {
	file, err := v.config.Blobs.OpenToWrite(held.Blob)
	if err != nil {
		return held, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	delete(v.outbox.prefixes, held.Blob)
	if _, err := io.Copy(&sparseTail{file: file, offset: offset, end: held.Size}, data); err != nil {
		return held, err
	}
	held.Content, held.Size, held.ReadStale = to, to.Size, false
	if held.Bytes, err = finish(file, to.Size); err == nil && v.files[node] != nil {
		f := v.files[node]
		v.growth.Add(-f.growth)
		f.size, f.counted, f.growth = held.Size, held.Bytes, 0
	}
	return held, err
}

// sparseTail writes to a file from offset on. Beyond end it leaves holes for zeros.
type sparseTail struct {
	file        io.WriterAt
	offset, end int64
}

func (w *sparseTail) Write(p []byte) (n int, err error) {
	if w.offset < w.end {
		_, err = w.file.WriteAt(p, w.offset)
	} else {
		err = content.WriteSparse(w.file, p, w.offset)
	}
	w.offset += int64(len(p))
	return len(p), err
}
