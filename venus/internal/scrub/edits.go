package scrub

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/extents"
)

// Damage must not reach Vice as a part of an edit. So the old bytes that a new version
// keeps are compared with the old version's hashes: a chunk that a program is about to
// change, just before that, and any other when it is read to be sent.

// BeforeChange checks the chunks that a change from one offset up to another overwrites in
// part. Afterwards their hashes would say nothing. It fails if one cannot be mended.
func (s *Scrubber) BeforeChange(ctx context.Context, node cache.Node, tracked *blob.Tracked, data io.ReaderAt, from, to int64) error {
	base, edges := tracked.Unchecked(from, to)
	var last content.Leaf
	for _, edge := range edges {
		if last.Offset <= edge.From && edge.To <= last.Offset+last.Size {
			continue
		}
		leaves, err := leavesIn(ctx, s.config.ChunkIndex, base, edge)
		if errors.Is(err, content.ErrMissing) { // a write does not wait for the network to learn hashes
			tracked.Checked(base, edge)
			continue
		} else if err != nil {
			return err
		}
		for _, last = range leaves {
			if err := s.checkKept(ctx, flaw{node: node, blob: tracked.Number(), leaf: last}, tracked, base, data); err != nil {
				return err
			}
			tracked.Checked(base, content.Range{From: last.Offset, To: last.Offset + last.Size})
		}
	}
	return nil
}

func (s *Scrubber) checkKept(ctx context.Context, suspect flaw, tracked *blob.Tracked, base content.Ref, data io.ReaderAt) (err error) {
	if !tracked.Keeps(base, suspect.leaf) {
		return nil
	}
	suspect.found, err = hashAt(data, suspect.leaf)
	// Another program may have written there during the read.
	if suspect.found == suspect.leaf.Ref || !tracked.Keeps(base, suspect.leaf) {
		return nil
	} else if err != nil {
		return err
	}
	return s.mend(ctx, suspect)
}

// Checked returns a reader of an open version of a file, for one scan. Before it hands out
// bytes that no program has written, it compares them with their hashes, and mends them.
func (s *Scrubber) Checked(ctx context.Context, file tree.ID, version *blob.Version) io.ReaderAt {
	if version.Base.IsZero() {
		return version
	}
	r := &checkedReader{Version: version, ctx: ctx, scrubber: s, file: file}
	for _, changed := range version.Changed {
		r.changed.Add(changed.From, changed.To-changed.From)
		r.done.Add(changed.From, changed.To-changed.From)
	}
	return r
}

type checkedReader struct {
	*blob.Version
	ctx      context.Context
	scrubber *Scrubber
	file     tree.ID
	// done has what is changed, and what has been compared.
	changed, done extents.Set
}

func (r *checkedReader) ReadAt(p []byte, offset int64) (int, error) {
	var due []content.Range
	if end := min(offset+int64(len(p)), r.Size, r.Base.Size); offset < end {
		for from, to := range r.done.Gaps(offset, end) {
			due = append(due, content.Range{From: from, To: to})
		}
	}
	if len(due) > 0 {
		if err := r.check(content.Range{From: due[0].From, To: due[len(due)-1].To}); err != nil {
			return 0, err
		}
	}
	return r.Version.ReadAt(p, offset)
}

func (r *checkedReader) check(span content.Range) error {
	leaves, err := leavesIn(r.ctx, r.scrubber.config.ChunkIndex, r.Base, span)
	if errors.Is(err, content.ErrMissing) {
		err = r.scrubber.config.WithChunks(r.ctx, func(ctx context.Context, chunks content.Source) (err error) {
			leaves, err = leavesIn(ctx, chunks, r.Base, span)
			return err
		})
	}
	if errors.Is(err, content.ErrMissing) { // nobody has the hashes any more
		r.done.Add(0, r.Base.Size)
		return nil
	} else if err != nil {
		return err
	}
	for _, leaf := range slices.DeleteFunc(leaves, r.isChanged) {
		if err := r.checkLeaf(leaf); err != nil {
			return err
		}
		r.done.Add(leaf.Offset, leaf.Size)
	}
	return nil
}

func (r *checkedReader) isChanged(leaf content.Leaf) bool {
	for from, to := range r.changed.Gaps(leaf.Offset, min(leaf.Offset+leaf.Size, r.Size)) {
		return to-from < leaf.Size
	}
	return true
}

func (r *checkedReader) checkLeaf(leaf content.Leaf) error {
	found, err := hashAt(r.Version, leaf)
	if err != nil || found == leaf.Ref {
		return err
	}
	damaged := flaw{blob: r.Blob(), leaf: leaf, found: found}
	err = r.scrubber.meta.Read(func(c *cache.Cache) error {
		e := c.Entry(r.file)
		if e == nil || e.Copy.Blob != damaged.blob {
			return content.ErrChanged // the next cut has the file's new blob
		}
		damaged.node = e.Node
		return nil
	})
	if err == nil {
		err = r.scrubber.mend(r.ctx, damaged)
	}
	if err != nil {
		return err
	}
	// The version keeps the wrong bytes if a program has overwritten them since the cut.
	if found, err = hashAt(r.Version, leaf); err == nil && found != leaf.Ref {
		return content.ErrChanged
	}
	return err
}
