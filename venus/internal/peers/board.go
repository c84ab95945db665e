package peers

import (
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// A chunk that has arrived stays on the board until the cache is sure to have it,
// and for neighbours that stream the same file.
const (
	recentFor   = 10 * time.Second
	recentBytes = 16 << 20
)

// stage is how far the fetch of a chunk has come.
type stage int

const (
	// asking waits for the neighbours' offers.
	asking stage = iota
	// yielded is asking, after a neighbour of lower rank has asked too.
	yielded
	// following gets the chunk from a neighbour, and fetching from Vice.
	following
	fetching
	arrived
)

// flight is a chunk that the node wants. The board's lock guards it.
type flight struct {
	ref    content.Ref
	stage  stage
	packed []byte
	// ended is closed once the chunk has arrived, or is no longer wanted.
	ended chan struct{}
}

// board shows neighbours what a node is fetching. A node posts what it wants before
// it asks, so of two that want one chunk at least one sees the other.
type board struct {
	rank uint64
	// isServed is set if neighbours can ask at all.
	isServed bool

	mu      sync.Mutex
	flights map[content.Ref]*flight
	recent  []*flight // oldest first
	bytes   int
	expiry  *time.Timer
}

// post returns a flight for each of refs. Each must land or be withdrawn.
func (b *board) post(refs []content.Ref) []*flight {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.flights == nil {
		b.flights = map[content.Ref]*flight{}
	}
	flights := make([]*flight, len(refs))
	for i, ref := range refs {
		if flights[i] = (&flight{ref: ref, ended: make(chan struct{})}); b.flights[ref] == nil && b.isServed {
			b.flights[ref] = flights[i]
		}
	}
	return flights
}

// reopen returns the flights that have not arrived, which are asking again.
func (b *board) reopen(flights []*flight) (open []*flight) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, f := range flights {
		if f.stage != arrived {
			f.stage, open = asking, append(open, f)
		}
	}
	return open
}

// decide ends a flight's asking. It reports whether this node is to fetch from Vice.
func (b *board) decide(f *flight, isOffered, mayYield bool) (fetches bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if isOffered || mayYield && f.stage == yielded {
		f.stage = following
	} else {
		f.stage = fetching
	}
	return f.stage == fetching
}

// land gives flights the chunks that have come for them.
func (b *board) land(flights []*flight, chunks []content.Chunk) {
	packed := make(map[content.Ref][]byte, len(chunks))
	for _, chunk := range chunks {
		packed[chunk.Ref] = chunk.Packed
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, f := range flights {
		if len(packed[f.ref]) == 0 {
			continue
		}
		f.stage, f.packed = arrived, packed[f.ref]
		if close(f.ended); b.flights[f.ref] == f {
			b.recent, b.bytes = append(b.recent, f), b.bytes+len(f.packed)
		}
	}
	b.trim(recentBytes)
	if b.expiry != nil {
		b.expiry.Stop()
	}
	b.expiry = time.AfterFunc(recentFor, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.trim(0)
	})
}

func (b *board) trim(bytes int) {
	for ; b.bytes > bytes; b.recent[0], b.recent = nil, b.recent[1:] {
		b.bytes -= len(b.recent[0].packed)
		delete(b.flights, b.recent[0].ref)
	}
}

// withdraw ends the flights that have not arrived.
func (b *board) withdraw(flights []*flight) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, f := range flights {
		if f.stage == arrived {
			continue
		}
		if close(f.ended); b.flights[f.ref] == f {
			delete(b.flights, f.ref)
		}
	}
}

// offer answers a neighbour of the given rank. Waits lead only to a lower rank or
// to a node that fetches from Vice, so they make no cycle.
func (b *board) offer(rank uint64, refs []content.Ref) []protocol.Holding {
	b.mu.Lock()
	defer b.mu.Unlock()
	holdings := make([]protocol.Holding, len(refs))
	for i, ref := range refs {
		switch f := b.flights[ref]; {
		case f == nil || f.stage == following:
		case f.stage == arrived:
			holdings[i] = protocol.Held
		case f.stage == fetching || b.rank < rank:
			holdings[i] = protocol.Coming
		default:
			f.stage = yielded
		}
	}
	return holdings
}

// await returns a chunk that is on the board, once it has arrived. It returns nil
// if it does not, or not before giveUp is closed.
func (b *board) await(ref content.Ref, giveUp <-chan struct{}) []byte {
	b.mu.Lock()
	f := b.flights[ref]
	b.mu.Unlock()
	if f == nil {
		return nil
	}
	select {
	case <-f.ended:
	case <-giveUp:
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return f.packed
}
