package openfile

import (
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// provenUpTo bounds the bytes that are read back to prove a file that was not written in order.
const provenUpTo = 1 << 20

// run is the writes to a file since it was last logged, as long as each has followed the one before.
type run struct {
	blob.Proof
	isBroken bool
}

// noteRun needs f.writing held, and must precede the change.
func (f *file) noteRun(ch change) {
	switch {
	case ch.isEmptying:
		f.run = run{}
	case ch.data == nil || len(f.run.Ranges) > 0 && ch.from != f.run.End():
		f.run.isBroken = true
	case !f.run.isBroken:
		f.run.Proof = f.run.With(ch.data, ch.from)
	}
}

// prove returns the proof for the store of f that is about to replace the copy old, or nil if
// there is none at a small cost. The caller holds f.writing.
func (f *file) prove(old cache.Copy, size int64, isLast, wasUnseen bool) *blob.Proof {
	isRun := !f.run.isBroken && !wasUnseen && len(f.run.Ranges) == 1 && f.run.End() == size
	due := []content.Range{{From: 0, To: size}}
	var proof blob.Proof
	switch origin := f.origin(); {
	case isRun && f.run.Ranges[0].From == 0:
		return new(f.run.Proof)
	case f.state().isDraft():
	case !isLast: // a file that its program has synced, or has long had open, is taken as it is found
		return &proof
	case f.state() == appended && !wasUnseen && old.Unsent:
		if old.Proof == nil || old.Proof.End() > f.size {
			return nil
		}
		proof, due = *old.Proof, []content.Range{{From: f.size, To: size}}
	case isRun && f.run.Ranges[0].From == f.size && !old.Unsent:
		return new(f.run.Proof)
	case origin != nil:
		due = content.Gaps(content.Gaps(clip(origin.Changed, min(size, origin.Base.Size)), min(size, origin.Base.Size)), size)
	}
	var bytes int64
	for _, r := range due {
		bytes += r.To - r.From
	}
	if bytes > provenUpTo {
		return nil
	}
	proof, err := proof.WithRanges(f.reader.Load(), due)
	if err != nil {
		return nil
	}
	return &proof
}

// clip returns the parts of ranges that lie below end.
func clip(ranges []content.Range, end int64) (clipped []content.Range) {
	for _, r := range ranges {
		if r.From < end {
			clipped = append(clipped, content.Range{From: r.From, To: min(r.To, end)})
		}
	}
	return clipped
}
