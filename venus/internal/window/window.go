// Package window reads a file from its chunks at any offset, and fetches ahead of
// those who read it in order. It holds a bounded part of the file in memory.
package window

import (
	"context"
	"slices"
	"sync"

	"github.com/kubecoda/kubecoda/internal/content"
)

const (
	// Readers get as much fetched ahead as they have read in order, from aheadFrom up to
	// what the link needs: between leastReach and maxAhead.
	aheadFrom  = 256 << 10
	leastReach = 2 << 20
	maxAhead   = 8 << 20
	// slack is how far from its end a read still belongs to a run: the kernel's come out of order.
	slack   = 1 << 20
	maxRuns = 4

	maxHeld    = 3 * maxAhead
	maxIndexes = 64
	maxSpans   = 2 * maxRuns
)

// Way runs use on a source of chunks.
type Way func(ctx context.Context, use func(context.Context, content.Source) error) error

// Arrived is told of each chunk, and of the version that it was fetched for.
type Arrived func(version content.Ref, leaf content.Leaf, plain []byte)

// Window is safe for concurrent use.
type Window struct {
	ctx     context.Context
	way     Way
	arrived Arrived

	mu      sync.Mutex
	blocks  map[content.Leaf]*block
	oldest  []*block // first
	held    int64
	indexes map[content.Ref]content.Chunk
	runs    []*run // the most recent last
	// reach is the most to fetch ahead of a run.
	reach  int64
	spans  []span // the most recent last
	isIdle bool
}

// block is a chunk that is here or on its way.
type block struct {
	content.Leaf

	ready chan struct{}
	data  []byte
	err   error
}

// run is a series of reads in order. What lies up to ahead has been asked for.
type run struct{ start, end, ahead int64 }

// New returns a window that fetches until ctx ends.
func New(ctx context.Context, way Way, arrived Arrived) *Window {
	return &Window{ctx: ctx, way: way, arrived: arrived, reach: leastReach, blocks: map[content.Leaf]*block{}, indexes: map[content.Ref]content.Chunk{}}
}

// ReadAt reads from a version of the file. It is short only at the file's end.
func (w *Window) ReadAt(ctx context.Context, version content.Ref, p []byte, offset int64) (int, error) {
	p = p[:max(0, min(int64(len(p)), version.Size-offset))]
	blocks, err := w.ask(ctx, version, offset, int64(len(p)))
	if err != nil {
		return 0, err
	}
	if from, to := w.follow(offset, offset+int64(len(p))); from < min(to, version.Size) {
		go func() { _, _ = w.ask(w.ctx, version, from, to-from) }() // a read will meet any error
	}
	if err := await(ctx, blocks); err != nil {
		return 0, err
	}
	clear(p) // for the holes
	for _, b := range blocks {
		copy(p[max(0, b.Offset-offset):], b.data[max(0, offset-b.Offset):])
	}
	return len(p), nil
}

// Load fetches the start of a version.
func (w *Window) Load(ctx context.Context, version content.Ref, length int64) error {
	blocks, err := w.ask(ctx, version, 0, length)
	if err != nil {
		return err
	}
	return await(ctx, blocks)
}

// DropIfIdle frees the window's memory, if nobody has read since the last call.
func (w *Window) DropIfIdle() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.isIdle {
		w.shrink(maxAhead / 8)
	}
	w.isIdle = true
}

func await(ctx context.Context, blocks []*block) error {
	for _, b := range blocks {
		select {
		case <-b.ready:
		case <-ctx.Done():
			return ctx.Err()
		}
		if b.err != nil {
			return b.err
		}
	}
	return nil
}

// follow notes a read, and returns what to fetch ahead of it.
func (w *Window) follow(start, end int64) (from, to int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	r := &run{start: start}
	if i := slices.IndexFunc(w.runs, func(r *run) bool { return r.end-slack <= start && start <= r.end+2*(end-start) }); i >= 0 {
		r = w.runs[i]
		w.runs = slices.Delete(w.runs, i, i+1)
	}
	w.runs, w.isIdle = append(w.runs[max(0, len(w.runs)+1-maxRuns):], r), false
	r.end = max(r.end, end)
	from, ahead := max(r.ahead, r.end), min(r.end-r.start, w.reach)
	if ahead < aheadFrom || from-r.end > ahead/2 {
		return 0, 0
	}
	r.ahead = r.end + ahead
	return from, r.ahead
}

// ask returns the blocks of a range, and starts to fetch those that are not on their way.
func (w *Window) ask(ctx context.Context, version content.Ref, offset, length int64) (blocks []*block, err error) {
	if length == 0 {
		return nil, nil
	}
	leaves, err := w.leaves(ctx, version, offset, length)
	if err != nil {
		return nil, err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	missing := map[content.Leaf]*block{}
	for _, leaf := range leaves {
		b := w.blocks[leaf]
		if b == nil {
			b = &block{Leaf: leaf, ready: make(chan struct{})}
			w.blocks[leaf], missing[leaf] = b, b
		}
		blocks = append(blocks, b)
	}
	if len(missing) > 0 {
		go w.fetch(version, leaves, missing)
	}
	return blocks, nil
}

// span is the chunks of a part of a version.
type span struct {
	version  content.Ref
	from, to int64
	leaves   []content.Leaf
}

// leaves is content.Leaves. Reads mostly lie in what was fetched ahead, and need no index then.
func (w *Window) leaves(ctx context.Context, version content.Ref, offset, length int64) (leaves []content.Leaf, err error) {
	w.mu.Lock()
	spans := w.spans
	w.mu.Unlock()
	for _, s := range spans {
		if s.version == version && s.from <= offset && offset+length <= s.to {
			for _, leaf := range s.leaves {
				if leaf.Offset < offset+length && offset < leaf.Offset+leaf.Size {
					leaves = append(leaves, leaf)
				}
			}
			return leaves, nil
		}
	}
	var pace content.Pace
	err = w.way(ctx, func(ctx context.Context, chunks content.Source) (err error) {
		pace = content.PaceOf(chunks, false)
		leaves, err = content.Leaves(ctx, remembering{w, chunks}, version, offset, length)
		return err
	})
	if err != nil {
		return nil, err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.reach = min(max(w.reach, int64(pace.CallBytes*pace.Calls)), maxAhead)
	w.spans = append(w.spans[max(0, len(w.spans)+1-maxSpans):], span{version, offset, offset + length, slices.Clone(leaves)})
	return leaves, nil
}

// fetch gets those of leaves that are missing. w.mu guards that map.
func (w *Window) fetch(version content.Ref, leaves []content.Leaf, missing map[content.Leaf]*block) {
	err := w.way(w.ctx, func(ctx context.Context, chunks content.Source) error {
		leaves = slices.DeleteFunc(leaves, func(leaf content.Leaf) bool { return missing[leaf] == nil })
		return content.FetchLeaves(ctx, chunks, leaves, func(leaf content.Leaf, plain []byte) error {
			w.arrived(version, leaf, plain)
			w.mu.Lock()
			defer w.mu.Unlock()
			b := missing[leaf]
			b.data, w.oldest, w.held = plain, append(w.oldest, b), w.held+leaf.Size
			close(b.ready)
			delete(missing, leaf)
			// Chunks arrive out of order, so the oldest is sure to have been read only half a reach later.
			w.shrink(min(int64(len(w.runs))*w.reach+w.reach/2+slack, maxHeld))
			return nil
		})
	})
	w.mu.Lock()
	defer w.mu.Unlock()
	for leaf, b := range missing {
		b.err = err
		close(b.ready)
		delete(w.blocks, leaf)
	}
	if err != nil {
		for _, r := range w.runs {
			r.ahead = 0
		}
	}
}

func (w *Window) shrink(to int64) {
	for ; w.held > to; w.oldest = w.oldest[1:] {
		w.held -= w.oldest[0].Size
		delete(w.blocks, w.oldest[0].Leaf)
		w.oldest[0] = nil
	}
}

// remembering is a source of indexes that keeps the latest in the window.
type remembering struct {
	*Window
	far content.Source
}

func (s remembering) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	chunks := make([]content.Chunk, len(refs))
	s.mu.Lock()
	for i, ref := range refs {
		chunks[i] = content.Chunk{Ref: ref, Packed: s.indexes[ref].Packed}
	}
	s.mu.Unlock()
	if err := content.Complete(ctx, s.far, chunks); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.indexes) > maxIndexes {
		clear(s.indexes)
	}
	for _, chunk := range chunks {
		s.indexes[chunk.Ref] = chunk
	}
	return chunks, nil
}
