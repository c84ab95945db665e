// Package scrub checks the clean copies from before a loss of power, or from before a
// check that found damage. Length and seal may have reached the disk without the bytes,
// or the reverse, so each is compared with its hash: in the background, and at the
// latest when it is opened.
package scrub

import (
	"context"
	"errors"
	"log/slog"
	"strconv"
	"sync/atomic"

	"golang.org/x/sync/singleflight"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/remote"
)

// scanStep is the number of copies that are listed in one hold of the lock.
const scanStep = 256

// Scrubber checks the copies of one volume. It is safe for concurrent use.
type Scrubber struct {
	meta   *metadata.Store
	blobs  blob.Dir
	remote *remote.Caller
	logger *slog.Logger

	// upTo is the last blob in doubt, or 0.
	upTo     atomic.Uint64
	checking singleflight.Group
	// cleared is guarded by the volume's lock.
	cleared map[uint64]bool
}

// Start checks the copies that the cache doubts, if any, until caller is closed.
// So those that are torn are fetched again while they can be.
func Start(meta *metadata.Store, blobs blob.Dir, caller *remote.Caller, logger *slog.Logger) (*Scrubber, error) {
	s := &Scrubber{meta: meta, blobs: blobs, remote: caller, logger: logger, cleared: map[uint64]bool{}}
	err := meta.Read(func(c *cache.Cache) error {
		s.upTo.Store(c.Doubted())
		return nil
	})
	if err != nil || s.upTo.Load() == 0 {
		return s, err
	}
	go func() {
		if err := caller.WhileOpen(s.sweep); err != nil && !errors.Is(err, context.Canceled) {
			logger.Error("cannot check the cache after a loss of power", "error", err)
		}
	}()
	return s, nil
}

func (s *Scrubber) isDoubted(e *cache.Entry) bool {
	return e != nil && e.Copy.Exists() && !e.Copy.Unsent && s.meta.Usage(e.Node) == cache.Unused &&
		e.Copy.Blob <= s.upTo.Load() && !s.cleared[e.Copy.Blob]
}

// Check drops a file's copy if a loss of power has torn it. Call it before
// the copy is opened.
func (s *Scrubber) Check(node cache.Node) error {
	if s.upTo.Load() == 0 {
		return nil
	}
	return s.checkCopy(func(c *cache.Cache) *cache.Entry { return c.ByNode(node) })
}

func (s *Scrubber) checkCopy(find func(*cache.Cache) *cache.Entry) error {
	var held cache.Copy
	err := s.meta.Read(func(c *cache.Cache) error {
		if e := find(c); s.isDoubted(e) {
			held = e.Copy
		}
		return nil
	})
	if err != nil || !held.Exists() {
		return err
	}
	_, err, _ = s.checking.Do(strconv.FormatUint(held.Blob, 16), func() (any, error) {
		whole := HoldsVersion(s.remote.Lifetime(), s.blobs, held, held.Content.Size)
		if err := s.remote.Lifetime().Err(); err != nil {
			return nil, err
		}
		return nil, s.meta.Write(func(c *cache.Cache) error {
			switch e := find(c); {
			case !s.isDoubted(e) || e.Copy.Blob != held.Blob:
			case whole:
				// What was appended had been neither synced nor logged.
				if err := s.blobs.CutAndSeal(held.Blob, held.Content.Size); err != nil {
					return err
				}
				s.cleared[held.Blob] = true
			default:
				s.logger.Warn("dropping a damaged copy", "path", tree.Path(c, e.View().Links[0]))
				c.Watch()
				c.SetCopy(e, cache.Copy{})
			}
			return nil
		})
	})
	return err
}

// HoldsVersion reports whether the first size bytes of a copy's blob are its version.
func HoldsVersion(ctx context.Context, blobs blob.Dir, held cache.Copy, size int64) bool {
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

func (s *Scrubber) sweep() error {
	for after := (tree.ID{}); s.remote.Lifetime().Err() == nil; {
		var ids []tree.ID
		err := s.meta.Read(func(c *cache.Cache) error {
			for id := range c.Copies(after) {
				if ids = append(ids, id); len(ids) == scanStep {
					break
				}
			}
			return nil
		})
		for _, after = range ids {
			if err == nil {
				err = s.checkCopy(func(c *cache.Cache) *cache.Entry { return c.Entry(after) })
			}
		}
		if err != nil {
			return err
		}
		if len(ids) < scanStep {
			return s.meta.Write(func(c *cache.Cache) error {
				c.SetDoubted(0)
				s.upTo.Store(0)
				s.cleared = nil
				return nil
			})
		}
	}
	return nil
}
