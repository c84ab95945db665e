package content

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sort"
)

// Range is the bytes of a file at the offsets from From up to, but without, To.
type Range struct{ From, To int64 }

// rangesAfter returns those of the sorted, disjoint ranges that end after offset.
func rangesAfter(ranges []Range, offset int64) []Range {
	return ranges[sort.Search(len(ranges), func(i int) bool { return ranges[i].To > offset }):]
}

// Rescan returns the manifest of the first size bytes of data, or of all if there are
// fewer. Those must equal the version base, which may be zero, except beyond its size
// and in the ranges changed, which are sorted and disjoint.
//
// The Root is that of a Scan. But Rescan reads only around the changes, and no holes if
// data is an io.Seeker. It gets the indexes above the changes from known, and fails
// with ErrMissing if one is not there. An upload of the manifest may need known too.
//
// If ctx ends, its error comes with the manifest of the bytes so far, which can be the
// base of another call.
func Rescan(ctx context.Context, data io.ReaderAt, size int64, base Ref, changed []Range, known Source) (*Manifest, error) {
	for i, r := range changed {
		if r.From > r.To || i > 0 && r.From < changed[i-1].To {
			return nil, fmt.Errorf("the changed range %v is out of order", r)
		}
	}
	s := &rescan{builder: newBuilder(), data: data, limit: size, base: base, changed: changed, fetched: map[Ref][]Ref{}}
	if !base.IsZero() {
		s.older = known
	}
	var err error
	for err == nil {
		err = s.advance(ctx)
	}
	switch {
	case errors.Is(err, errScanned):
		return s.finish(), nil
	case ctx.Err() != nil:
		return s.finish(), ctx.Err()
	default:
		return nil, err
	}
}

// errScanned is the end of the data. A Source that fails with io.EOF must not pass for that.
var errScanned = errors.New("the scan is complete")

// rescan is a call of Rescan.
//
// Where a leaf ends depends only on its bytes and on the byte after it. Where an index
// ends depends only on its children. So if the builder is at the start of a chunk of the
// base, and none of those bytes has changed, a scan would make the same chunk again.
type rescan struct {
	*builder
	data    io.ReaderAt
	limit   int64
	base    Ref
	changed []Range
	// fetched are the base's indexes that have been needed so far.
	fetched map[Ref][]Ref
}

// advance cuts leaves from the data, until it has skipped some and must read elsewhere.
func (s *rescan) advance(ctx context.Context) error {
	if err := s.skipKnown(ctx, Ref{}); err != nil {
		return err
	}
	var (
		failure    error
		hasSkipped bool
	)
	err := s.cut(io.NewSectionReader(s.data, s.size, s.limit-s.size), func(leaf Ref) bool {
		cutAt := s.size
		failure = s.skipKnown(ctx, leaf)
		hasSkipped = s.size > cutAt
		return failure == nil && !hasSkipped
	})
	switch {
	case failure != nil || hasSkipped:
		return failure
	case errors.Is(err, io.EOF):
		return errScanned
	default:
		return err
	}
}

// skipKnown adds the chunks that come next, for as long as they are known without
// reading. last is the chunk added last, or zero.
func (s *rescan) skipKnown(ctx context.Context, last Ref) error {
	for ctx.Err() == nil {
		copies, err := s.copiesAhead(ctx, last)
		if err == nil && copies == 0 {
			last, err = s.reusable(ctx)
			copies = 1
		}
		if err != nil || last.IsZero() {
			return err
		}
		if err := s.skip(last, copies); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// unchangedUntil returns where the data, from offset on, may first differ from the base.
func (s *rescan) unchangedUntil(offset int64) int64 {
	until := min(s.base.Size, s.limit)
	if later := rangesAfter(s.changed, offset); len(later) > 0 {
		until = min(until, later[0].From)
	}
	return max(until, offset)
}

// reusable returns the largest chunk of the base that comes next in the data too, or zero.
func (s *rescan) reusable(ctx context.Context) (Ref, error) {
	until := s.unchangedUntil(s.size)
	if until == s.size {
		return Ref{}, nil
	}
	// The base's last chunks were cut by its end, so they fit only a file that ends there too.
	hasSameEnd := s.limit == s.base.Size && until == s.limit
	fits := func(node Leaf) bool {
		return node.Offset == s.size && (node.end() < until || hasSameEnd) && s.accepts(node.Level)
	}
	node, err := s.find(ctx, s.size, fits)
	if err != nil || !fits(node) {
		return Ref{}, err
	}
	return node.Ref, nil
}

// copiesAhead returns how often the chunk added last is sure to come again, if it is a leaf.
//
// Zeros, and other filling, have nothing to cut at. After a change before them, their
// leaves never again begin where the base's did. But where the base repeats a leaf the
// bytes repeat with that period, and so does any leaf of the same size among them.
func (s *rescan) copiesAhead(ctx context.Context, last Ref) (int64, error) {
	if last.IsZero() || last.Level > 0 {
		return 0, nil
	}
	end, err := s.periodicUntil(ctx, Leaf{last, s.size - last.Size})
	if last.isHole() {
		end = max(end, min(nextData(s.data, s.size), s.limit))
	}
	return max(end-1-s.size, 0) / last.Size, err // the byte after the last copy must repeat too
}

// periodicUntil returns how far the base shows that the bytes of leaf repeat.
func (s *rescan) periodicUntil(ctx context.Context, leaf Leaf) (int64, error) {
	until := s.unchangedUntil(leaf.Offset)
	if until <= leaf.end()+leaf.Size {
		return leaf.end(), nil
	}
	first, err := s.find(ctx, leaf.Offset, func(Leaf) bool { return false })
	if err != nil || first.Size != leaf.Size {
		return leaf.end(), err
	}
	same, end := run{first.Ref}, first.end()
	for end < until {
		next, err := s.find(ctx, end, func(node Leaf) bool { return same.has(node.Ref) })
		if err != nil || !same.has(next.Ref) {
			return end, err
		}
		end = next.end()
	}
	return until, nil
}

// find returns the highest wanted chunk of the base that holds the byte at offset, or else the leaf that does.
func (s *rescan) find(ctx context.Context, offset int64, isWanted func(Leaf) bool) (Leaf, error) {
	node := Leaf{Ref: s.base}
	for node.Level > 0 && !isWanted(node) {
		if s.fetched[node.Ref] == nil {
			children, err := getChildren(ctx, s.older, node.Ref)
			if err != nil {
				return Leaf{}, err
			}
			s.fetched[node.Ref] = children
		}
		node, _ = childAt(s.fetched[node.Ref], node.Offset, offset)
	}
	return node, nil
}
