package volume

import (
	"context"
	"errors"
	"strconv"
	"sync/atomic"

	"golang.org/x/sync/singleflight"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// doubts are the clean copies from before a loss of power, or a check that found
// damage. Length and seal may have reached the disk without the bytes, or the
// reverse, so each is compared with its hash: in the background, and at the latest
// when it is opened.
type doubts struct {
	// upTo is the last blob in doubt, or 0.
	upTo     atomic.Uint64
	checking singleflight.Group
	// cleared is guarded by Volume.mu.
	cleared map[uint64]bool
}

func (v *Volume) isDoubted(e *cache.Entry) bool {
	return e != nil && e.Copy.Exists() && !e.Copy.Unsent && v.files[e.Node] == nil &&
		e.Copy.Blob <= v.doubts.upTo.Load() && !v.doubts.cleared[e.Copy.Blob]
}

// checkBeforeOpen drops a file's copy if a loss of power has torn it.
func (v *Volume) checkBeforeOpen(node Node, access Access) error {
	if v.doubts.upTo.Load() == 0 || access.Truncate {
		return nil
	}
	return v.checkCopy(func(c *cache.Cache) *cache.Entry { return c.ByNode(node) })
}

func (v *Volume) checkCopy(find func(*cache.Cache) *cache.Entry) error {
	var held cache.Copy
	err := v.read(func(c *cache.Cache) error {
		if e := find(c); v.isDoubted(e) {
			held = e.Copy
		}
		return nil
	})
	if err != nil || !held.Exists() {
		return err
	}
	_, err, _ = v.doubts.checking.Do(strconv.FormatUint(held.Blob, 16), func() (any, error) {
		whole := holdsVersion(v.lifetime, v.config.Blobs, held, held.Content.Size)
		if err := v.lifetime.Err(); err != nil {
			return nil, err
		}
		return nil, v.write(func(c *cache.Cache) error {
			switch e := find(c); {
			case !v.isDoubted(e) || e.Copy.Blob != held.Blob:
			case whole:
				// What was appended had been neither synced nor logged.
				if err := v.config.Blobs.CutAndSeal(held.Blob, held.Content.Size); err != nil {
					return err
				}
				v.doubts.cleared[held.Blob] = true
			default:
				v.config.Logger.Warn("dropping a damaged copy", "path", tree.Path(c, e.View().Links[0]))
				c.Watch()
				c.SetCopy(e, cache.Copy{})
			}
			return nil
		})
	})
	return err
}

// holdsVersion reports whether the first size bytes of a copy's blob are its version.
func holdsVersion(ctx context.Context, blobs blob.Dir, held cache.Copy, size int64) bool {
	if size != held.Content.Size {
		return false
	}
	file, err := blobs.Open(held.Blob)
	if err != nil {
		return false
	}
	defer file.Close()
	manifest, err := content.ScanFile(ctx, file, size, content.Ref{}, nil)
	return err == nil && manifest.Root == held.Content
}

// checkAllCopies ends the doubts, so that torn copies are fetched again while they can be.
func (v *Volume) checkAllCopies() {
	v.working.RLock()
	defer v.working.RUnlock()
	if err := v.sweep(); err != nil && !errors.Is(err, context.Canceled) {
		v.config.Logger.Error("cannot check the cache after a loss of power", "error", err)
	}
}

func (v *Volume) sweep() error {
	for after := (tree.ID{}); v.lifetime.Err() == nil; {
		var ids []tree.ID
		err := v.read(func(c *cache.Cache) error {
			for id := range c.Copies(after) {
				if ids = append(ids, id); len(ids) == scanStep {
					break
				}
			}
			return nil
		})
		for _, after = range ids {
			if err == nil {
				err = v.checkCopy(func(c *cache.Cache) *cache.Entry { return c.Entry(after) })
			}
		}
		if err != nil {
			return err
		}
		if len(ids) < scanStep {
			return v.write(func(c *cache.Cache) error {
				c.SetDoubted(0)
				v.doubts.upTo.Store(0)
				v.doubts.cleared = nil
				return nil
			})
		}
	}
	return nil
}
