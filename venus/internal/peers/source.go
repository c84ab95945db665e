package peers

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/traffic"
)

const (
	// A program waits this long for chunks that neighbours are fetching, and the
	// hoard that long. Then the node fetches them itself.
	missPatience  = 3 * time.Second
	hoardPatience = time.Minute
	// askPause follows a round of asking that has brought nothing.
	askPause = 5 * time.Millisecond
	// maxLetdowns is how often a neighbour may fail to give what it claims to hold.
	maxLetdowns = 2
)

var errOnlyPromises = errors.New("it does not deliver the chunks that it promises")

// source gets each chunk from a neighbour if it can, and else from Vice.
type source struct {
	group *Group
	vice  content.Source
}

func (s source) Pace(sending bool) content.Pace { return content.PaceOf(s.vice, sending) }

func (s source) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	if len(s.group.all()) == 0 {
		return s.vice.Get(ctx, refs)
	}
	patience := hoardPatience
	if traffic.ClassOf(ctx) == traffic.Miss {
		patience = missPatience
	}
	f := &fetch{source: s, deadline: time.Now().Add(patience), letdowns: map[*peer]int{}}
	board := &s.group.board
	flights := board.post(refs)
	defer board.withdraw(flights)
	for open := flights; len(open) > 0; {
		if err := f.round(ctx, open); err != nil {
			return nil, err
		}
		before := len(open)
		if open = board.reopen(open); len(open) == before {
			time.Sleep(askPause)
		}
	}
	chunks := make([]content.Chunk, len(refs))
	for i, flight := range flights {
		chunks[i] = content.Chunk{Ref: flight.ref, Packed: flight.packed}
	}
	return chunks, nil
}

// fetch is one call of Get.
type fetch struct {
	source
	deadline time.Time
	letdowns map[*peer]int
}

// errand is what to get from one neighbour.
type errand struct {
	contact
	holdings []protocol.Holding
	flights  []*flight
	// held and given count the chunks that it claimed to hold, and gave.
	held, given int
}

// round asks the neighbours about flights, and then tries once to get each.
func (f *fetch) round(ctx context.Context, flights []*flight) (err error) {
	isPatient := time.Now().Before(f.deadline)
	errands, board := f.ask(ctx, refsOf(flights)), &f.group.board
	var own []*flight
	for i, flight := range flights {
		best := bestFor(errands, i)
		if best != nil && !isPatient && best.holdings[i] == protocol.Coming {
			best.blame(ctx, errOnlyPromises)
			best = nil
		}
		if board.decide(flight, best != nil, isPatient) {
			own = append(own, flight)
		} else if best != nil {
			if best.flights = append(best.flights, flight); best.holdings[i] == protocol.Held {
				best.held++
			}
		}
	}
	var getting sync.WaitGroup
	for _, e := range errands {
		if len(e.flights) > 0 {
			getting.Go(func() {
				chunks := e.give(ctx, refsOf(e.flights))
				e.given = len(chunks)
				board.land(e.flights, chunks)
			})
		}
	}
	if len(own) > 0 {
		chunks := make([]content.Chunk, len(own))
		for i, flight := range own {
			chunks[i].Ref = flight.ref
		}
		if err = content.Complete(ctx, f.vice, chunks); err == nil {
			board.land(own, chunks)
		}
	}
	getting.Wait()
	for _, e := range errands {
		if e.given < e.held {
			f.letdowns[e.peer]++
		}
	}
	return errors.Join(err, ctx.Err())
}

// ask returns an errand, with its holdings, for each neighbour that answers.
func (f *fetch) ask(ctx context.Context, refs []content.Ref) (errands []*errand) {
	var (
		mu     sync.Mutex
		asking sync.WaitGroup
	)
	for _, c := range f.group.live(ctx) {
		if f.letdowns[c.peer] >= maxLetdowns {
			continue
		}
		asking.Go(func() {
			if holdings, err := c.offer(ctx, refs); err == nil {
				mu.Lock()
				defer mu.Unlock()
				errands = append(errands, &errand{contact: c, holdings: holdings})
			}
		})
	}
	asking.Wait()
	rand.Shuffle(len(errands), func(i, j int) { errands[i], errands[j] = errands[j], errands[i] }) // to share the load
	return errands
}

// bestFor returns the errand with the best offer for the chunk at index i, or nil.
func bestFor(errands []*errand, i int) (best *errand) {
	holding := protocol.Absent
	for _, e := range errands {
		if e.holdings[i] > holding {
			best, holding = e, e.holdings[i]
		}
	}
	return best
}

func refsOf(flights []*flight) []content.Ref {
	refs := make([]content.Ref, len(flights))
	for i, f := range flights {
		refs[i] = f.ref
	}
	return refs
}
