package content

import (
	"context"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/traffic"
)

const (
	// MaxCallChunks bounds the chunks of one call to a Store.
	MaxCallChunks = 4096
	// MaxCallBytes bounds their Cost.
	MaxCallBytes = 2 << 20
)

// Source hands out chunks.
type Source interface {
	// Get returns the chunks that refs name, in order, or fails.
	Get(ctx context.Context, refs []Ref) ([]Chunk, error)
}

// Store keeps chunks. It takes an index only after the chunks that it lists,
// so whatever it has, it has whole.
type Store interface {
	Source
	// Has reports, in order, which of refs the store has.
	Has(ctx context.Context, refs []Ref) ([]bool, error)
	// Put stores chunks durably, in order.
	Put(ctx context.Context, chunks []Chunk) error
}

// Cost is the most bytes that the chunk r can have.
func (r Ref) Cost() int {
	if r.Level > 0 {
		return maxChildren * childSize
	}
	return int(r.Size)
}

// Pace says how to cut a transfer into calls.
type Pace struct {
	// CallBytes bounds the Cost of a call of several chunks. It is all that a
	// broken connection loses of one.
	CallBytes int
	// Calls is how many to have under way.
	Calls int
	// Chunks of file bytes below the size BundleBelow travel in a Bundle.
	BundleBelow int64
}

// Paced is a Source at the far end of a link that it knows. Its answers change
// as it learns. A Source that stands in front of another should pass them on.
type Paced interface {
	Pace(sending bool) Pace
}

// PaceOf returns the pace at which to send chunks to source, or to get them.
func PaceOf(source Source, sending bool) Pace {
	if paced, isPaced := source.(Paced); isPaced {
		return paced.Pace(sending)
	}
	return Pace{CallBytes: MaxCallBytes, Calls: 4}
}

// fit returns how many of refs go in the next call: at least one.
func (p Pace) fit(refs []Ref) int {
	cost := 0
	for i, ref := range refs {
		// An index is far smaller than its Cost, and others wait for it.
		if cost += ref.Cost(); i > 0 && (cost > MaxCallBytes || i == MaxCallChunks || cost > p.CallBytes*(1+7*min(int(ref.Level), 1))) {
			return i
		}
	}
	return len(refs)
}

// Fetch gets any number of chunks, several calls at a time, and hands each to use
// once it has been checked. It calls use concurrently.
func Fetch(ctx context.Context, source Source, refs []Ref, use func(ref Ref, plain []byte) error) error {
	pace := PaceOf(source, false)
	if pace.fit(refs) == len(refs) {
		return get(ctx, source, refs, use)
	}
	ctx, end := traffic.Errand(ctx)
	defer end()
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(pace.Calls)
	for len(refs) > 0 && groupCtx.Err() == nil {
		run := refs[:PaceOf(source, false).fit(refs)]
		refs = refs[len(run):]
		group.Go(func() error { return get(groupCtx, source, run, use) })
	}
	if err := group.Wait(); err != nil || len(refs) == 0 {
		return err
	}
	return ctx.Err()
}

// Complete gets those of chunks that have no bytes from source, in one call.
func Complete(ctx context.Context, source Source, chunks []Chunk) error {
	var (
		refs   []Ref
		places []int
	)
	for i, chunk := range chunks {
		if chunk.Packed == nil {
			refs, places = append(refs, chunk.Ref), append(places, i)
		}
	}
	if len(refs) == 0 {
		return nil
	}
	found, err := source.Get(ctx, refs)
	if err != nil {
		return err
	}
	if len(found) != len(refs) {
		return fmt.Errorf("asked for %d chunks and got %d", len(refs), len(found))
	}
	for i, chunk := range found {
		chunks[places[i]].Packed = chunk.Packed
	}
	return nil
}

// get fetches refs in one call and hands each checked chunk to use, in order.
func get(ctx context.Context, source Source, refs []Ref, use func(Ref, []byte) error) error {
	if err := ctx.Err(); err != nil || len(refs) == 0 {
		return err
	}
	chunks, err := source.Get(ctx, refs)
	if err != nil {
		return err
	}
	if len(chunks) != len(refs) {
		return fmt.Errorf("asked for %d chunks and got %d", len(refs), len(chunks))
	}
	for i, ref := range refs {
		plain, err := Chunk{Ref: ref, Packed: chunks[i].Packed}.Unpack()
		if err != nil {
			return err
		}
		if err := use(ref, plain); err != nil {
			return err
		}
	}
	return nil
}
