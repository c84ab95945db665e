package volume

import (
	"bytes"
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
// to those that programs are reading.
func (v *Volume) FetchOutdated(ctx context.Context, vice protocol.Service) error {
	v.mu.Lock()
	ids := slices.Collect(maps.Keys(v.outdated))
	clear(v.outdated)
	v.mu.Unlock()
	for i, id := range ids {
		var err error
		if v.Settings().OnUpdate == protocol.Push {
			err = v.fetch(ctx, id)
		} else {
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

// extendStep is the most that is appended to a copy at once.
const extendStep = 8 << 20

// extend lets the readers of a file see it grow, if its new version only adds to
// the one that they have open.
func (v *Volume) extend(ctx context.Context, vice protocol.Service, id tree.ID) error {
	var have, want content.Ref
	err := v.read(func(c *cache.Cache) error {
		if e := c.Entry(id); e != nil && e.IsStale() && v.mayExtend(c, e) {
			have, want = e.Copy.Content, e.View().Content
		}
		return nil
	})
	if err != nil || want.Size <= have.Size {
		return err
	}
	reader, err := content.Open(ctx, vice.Chunks(v.config.ID), want)
	if err != nil {
		return err
	}
	if start, err := reader.Splice(have.Size); err != nil || start.Manifest.Root != have {
		return err
	}
	for extended := true; extended && have != want; {
		added, err := io.ReadAll(io.LimitReader(reader.From(have.Size), extendStep))
		if err != nil {
			return err
		}
		longer, err := reader.Splice(have.Size + int64(len(added)))
		if err != nil {
			return err
		}
		if extended, err = v.append(ctx, id, have, longer.Manifest.Root, added); err != nil {
			return err
		}
		have = longer.Manifest.Root
	}
	return nil
}

func (v *Volume) mayExtend(c *cache.Cache, e *cache.Entry) bool {
	return v.files[e.Node] != nil && v.mayUpdate(c, e)
}

// append turns a copy of the version from into one of to, unless it has changed.
func (v *Volume) append(ctx context.Context, id tree.ID, from, to content.Ref, added []byte) (done bool, err error) {
	release, err := v.config.Space.Reserve(ctx, int64(len(added)))
	if err != nil {
		return false, err
	}
	defer release()
	err = v.write(func(c *cache.Cache) error {
		e := c.Entry(id)
		if done = e != nil && e.Copy.Content == from && !e.Copy.Unsent && v.mayExtend(c, e); !done {
			return nil
		}
		c.Watch()
		held, err := v.overwrite(e.Node, e.Copy, to, from.Size, bytes.NewReader(added))
		held.Mtime = e.View().Mtime
		c.SetCopy(e, held)
		return err
	})
	return done, err
}

// overwrite changes an open container to the version to, whose bytes from offset
// on are in data. A crash on the way leaves it unsealed, and so it is dropped.
func (v *Volume) overwrite(node Node, held cache.Copy, to content.Ref, offset int64, data io.Reader) (_ cache.Copy, err error) {
	file, err := v.config.Containers.OpenToWrite(held.Container)
	if err != nil {
		return held, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	if _, err := io.Copy(io.NewOffsetWriter(file, offset), data); err != nil {
		return held, err
	}
	held.Content, held.Size, held.ReadStale = to, to.Size, false
	if held.Bytes, err = finish(file, to.Size); err == nil {
		f := v.files[node]
		v.growth.Add(-f.growth)
		f.size, f.counted, f.growth = held.Size, held.Bytes, 0
	}
	return held, err
}
