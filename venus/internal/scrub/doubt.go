package scrub

import (
	"context"
	"errors"
	"strconv"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// The cache doubts the clean copies from before a loss of power, or from before a check that
// found damage. Length and seal may have reached the disk without the bytes, or the reverse.

// Start checks the copies that the cache doubts, if any, until the volume is closed.
// So those that are torn are fetched again while they can be.
func (s *Scrubber) Start() error {
	err := s.meta.Read(func(c *cache.Cache) error {
		s.upTo.Store(c.Doubted())
		return nil
	})
	if err != nil || s.upTo.Load() == 0 {
		return err
	}
	go func() {
		if err := s.config.Remote.WhileOpen(s.sweep); err != nil && !errors.Is(err, context.Canceled) {
			s.config.Logger.Error("cannot check the cache after a loss of power", "error", err)
		}
	}()
	return nil
}

func (s *Scrubber) isDoubted(e *cache.Entry) bool {
	return e != nil && e.Copy.Exists() && !e.Copy.Unsent && s.meta.Usage(e.Node) == cache.Unused &&
		e.Copy.Blob <= s.upTo.Load() && !s.cleared[e.Copy.Blob]
}

func (s *Scrubber) checkDoubted(find func(*cache.Cache) *cache.Entry) error {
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
		whole := HoldsVersion(s.config.Remote.Lifetime(), s.config.Blobs, held, held.Content.Size)
		if err := s.config.Remote.Lifetime().Err(); err != nil {
			return nil, err
		}
		return nil, s.meta.Write(func(c *cache.Cache) error {
			switch e := find(c); {
			case !s.isDoubted(e) || e.Copy.Blob != held.Blob:
			case whole:
				// What was appended had been neither synced nor logged.
				if err := s.config.Blobs.CutAndSeal(held.Blob, held.Content.Size); err != nil {
					return err
				}
				s.cleared[held.Blob] = true
			default:
				s.config.Logger.Warn("dropping a damaged copy", "path", c.Describe(e.ID()))
				s.damaged.Add(1)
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
	for after := (tree.ID{}); s.config.Remote.Lifetime().Err() == nil; {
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
				err = s.checkDoubted(func(c *cache.Cache) *cache.Entry { return c.Entry(after) })
			}
		}
		if err != nil {
			return err
		}
		if len(ids) < scanStep {
			return s.meta.Write(func(c *cache.Cache) error {
				if len(s.flaws) == 0 {
					c.SetDoubted(0)
				}
				s.upTo.Store(0)
				s.cleared = nil
				return nil
			})
		}
	}
	return nil
}
