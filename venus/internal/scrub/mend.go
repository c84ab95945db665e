package scrub

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// flaw is a chunk of a blob that differs from its hash, although no program has changed it.
type flaw struct {
	node cache.Node
	blob uint64
	leaf content.Leaf
	// found is the hash of the bytes that lie there instead, or zero if the disk cannot read them.
	found content.Ref
}

// hashAt returns what data has in the place of leaf, as flaw.found.
func hashAt(data io.ReaderAt, leaf content.Leaf) (content.Ref, error) {
	plain := make([]byte, leaf.Size)
	switch _, err := data.ReadAt(plain, leaf.Offset); {
	case err == nil:
		return content.LeafOf(plain), nil
	case errors.Is(err, io.EOF) || blob.IsDamage(err):
		return content.Ref{}, nil
	default:
		return content.Ref{}, err
	}
}

func zeroLeaf(size int64) content.Ref { return content.LeafOf(make([]byte, size)) }

// leavesIn returns the chunks of root that have any byte of a short range. Unlike
// content.Leaves it also covers the holes.
func leavesIn(ctx context.Context, indexes content.Source, root content.Ref, r content.Range) ([]content.Leaf, error) {
	leaves, err := content.Leaves(ctx, indexes, root, r.From, r.To-r.From)
	if err != nil {
		return nil, err
	}
	covered := []content.Range{{From: 0, To: r.From}}
	for _, leaf := range leaves {
		covered = append(covered, content.Range{From: max(leaf.Offset, r.From), To: min(leaf.Offset+leaf.Size, r.To)})
	}
	for _, hole := range content.Gaps(covered, min(r.To, root.Size)) {
		for at := hole.From; at < hole.To; at += content.MaxChunk {
			leaves = append(leaves, content.Leaf{Ref: zeroLeaf(min(hole.To-at, content.MaxChunk)), Offset: at})
		}
	}
	return leaves, nil
}

// isThere reports whether a blob still has the wrong bytes. If not, a program has replaced them.
func (s *Scrubber) isThere(f flaw) (bool, error) {
	file, err := s.config.Blobs.Open(f.blob)
	if err != nil {
		return false, err
	}
	defer file.Close()
	found, err := hashAt(file, f.leaf)
	return found == f.found, err
}

// mend fetches the chunk of a flaw, and puts it in its place. A flaw that stays is
// remembered, so that its file is not opened meanwhile.
func (s *Scrubber) mend(ctx context.Context, f flaw) error {
	isThere, err := s.isThere(f)
	var good []byte
	if err == nil && isThere {
		good, err = s.fetch(ctx, f.leaf)
	}
	s.meta.Lock()
	defer s.meta.Unlock()
	if err == nil && isThere {
		err = s.config.Files.WhileStill(f.node, func() error { return s.replace(f, good) })
	}
	wasKnown := slices.Contains(s.flaws[f.blob], f)
	if isThere && !wasKnown {
		s.damaged.Add(1)
	}
	if err == nil {
		s.forget(f)
		return nil
	}
	if !wasKnown {
		err = errors.Join(err, s.remember(f))
	}
	return fmt.Errorf("%w at byte %d, and cannot be mended for now: %w", blob.ErrShort, f.leaf.Offset, err)
}

func (s *Scrubber) fetch(ctx context.Context, leaf content.Leaf) (good []byte, err error) {
	if leaf.Ref == zeroLeaf(leaf.Size) {
		return make([]byte, leaf.Size), nil
	}
	err = s.config.WithChunks(ctx, func(ctx context.Context, chunks content.Source) error {
		return content.Fetch(ctx, chunks, []content.Ref{leaf.Ref}, func(_ content.Ref, plain []byte) error {
			good = slices.Clone(plain)
			return nil
		})
	})
	return good, err
}

// replace needs the lock held, and the file still.
func (s *Scrubber) replace(f flaw, good []byte) error {
	if isThere, err := s.isThere(f); err != nil || !isThere {
		return err
	}
	if err := s.config.Blobs.Mend(f.blob, f.leaf.Offset, good); err != nil {
		return err
	}
	s.config.Unsynced.Logged(s.config.Blobs, f.blob)
	s.config.Tell(cache.Invalidation{Pages: []cache.Node{f.node}})
	s.mended.Add(1)
	s.config.Logger.Warn("mended a damaged copy", "blob", f.blob, "offset", f.leaf.Offset)
	return nil
}

// remember needs the lock held. The doubt has the next start check the blob before it is opened.
func (s *Scrubber) remember(f flaw) error {
	s.flaws[f.blob] = append(s.flaws[f.blob], f)
	s.hasFlaws.Store(true)
	return s.meta.Update(func(c *cache.Cache) error {
		c.SetDoubted(max(c.Doubted(), f.blob))
		return nil
	})
}

// forget needs the lock held.
func (s *Scrubber) forget(f flaw) {
	s.flaws[f.blob] = slices.DeleteFunc(s.flaws[f.blob], func(other flaw) bool { return other.leaf == f.leaf })
	if len(s.flaws[f.blob]) == 0 {
		delete(s.flaws, f.blob)
	}
	s.hasFlaws.Store(len(s.flaws) > 0)
}

// mendKnown mends the flaws that have been found in a file's copy. If it cannot, it drops the copy or fails.
func (s *Scrubber) mendKnown(ctx context.Context, node cache.Node) error {
	var (
		id    cacheFile
		flaws []flaw
	)
	err := s.meta.Read(func(c *cache.Cache) error {
		if e := c.ByNode(node); e != nil {
			id, flaws = fileOf(e), slices.Clone(s.flaws[e.Copy.Blob])
		}
		return nil
	})
	for _, f := range flaws {
		if err == nil {
			f.node = node
			err = s.mend(ctx, f)
		}
	}
	if err == nil || ctx.Err() != nil {
		return err
	}
	if isDropped, dropErr := s.drop(id); isDropped || dropErr != nil {
		return dropErr
	}
	return err
}

// cacheFile is a file with its copy, as of one moment.
type cacheFile struct {
	node cache.Node
	held cache.Copy
}

func fileOf(e *cache.Entry) cacheFile { return cacheFile{node: e.Node, held: e.Copy} }

// isClean reports whether the blob of e must be exactly the version of its copy. e may be nil.
func (s *Scrubber) isClean(e *cache.Entry) bool {
	return e != nil && e.Copy.Exists() && !e.Copy.Unsent && e.Copy.Extends.IsZero() && s.config.Files.IsAsLogged(e.Node)
}

// stillClean returns the entry of a file that has had the same clean copy since file was taken, or nil.
func (s *Scrubber) stillClean(c *cache.Cache, file cacheFile) *cache.Entry {
	e := c.ByNode(file.node)
	if !s.isClean(e) || e.Copy.Blob != file.held.Blob || e.Copy.Content != file.held.Content {
		return nil
	}
	return e
}

// drop gives up a clean copy that cannot be mended, unless a program may write it.
func (s *Scrubber) drop(file cacheFile) (isDropped bool, err error) {
	err = s.meta.Write(func(c *cache.Cache) error {
		e := s.stillClean(c, file)
		if isDropped = e != nil && s.meta.Usage(e.Node) != cache.Written; !isDropped {
			return nil
		}
		s.config.Logger.Warn("dropping a damaged copy", "path", c.Describe(e.ID()))
		c.Watch()
		if s.meta.Usage(e.Node) == cache.Read {
			c.Supersede(e)
		} else {
			c.SetCopy(e, cache.Copy{})
			s.config.Tell(cache.Invalidation{Pages: []cache.Node{e.Node}})
		}
		delete(s.flaws, file.held.Blob)
		s.hasFlaws.Store(len(s.flaws) > 0)
		return nil
	})
	return isDropped, err
}
