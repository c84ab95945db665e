package mirror

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// callTimeout bounds a call that reaches other members. Whatever they have
// fetched by then, they keep for the next attempt.
const callTimeout = 20 * time.Second

var errSlow = protocol.Errorf(protocol.ErrUnavailable, "Vice's members did not store or find the file contents in time")

// groupPool implements content.Store. It has what a majority of the voters has.
type groupPool struct {
	*Mirror
	id tree.ID
}

func (p groupPool) bound(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithTimeoutCause(ctx, callTimeout, errSlow)
	ctx, release := p.group.WhileInTouch(ctx)
	return ctx, func() { release(); cancel() }
}

// Put sends chunks to every member, and returns when a majority has them.
func (p groupPool) Put(ctx context.Context, chunks []content.Chunk) error {
	ctx, cancel := p.bound(ctx)
	defer cancel()
	sending, stop := context.WithTimeout(p.life, callTimeout)
	detach := context.AfterFunc(ctx, stop)
	members := p.group.Members()
	answers := p.askAll(members, p.id, func(r protocol.Replica) ([]bool, error) { return nil, r.Put(sending, chunks) })
	var failures []error
	for needed := quorum(members); needed > 0; {
		a, more := <-answers
		if a.voter && a.err == nil {
			needed--
		} else if a.voter {
			failures = append(failures, a.err)
		}
		if !more || len(failures) > len(voters(members))-quorum(members) {
			return noMajority(ctx, members, failures)
		}
	}
	if p.stragglers.TryAcquire(1) {
		detach()
		p.calls.Go(func() {
			for range answers { // they only have to end
			}
			stop()
			p.stragglers.Release(1)
		})
	}
	return nil
}

// Has asks a majority. Where their answers differ, those that lack a chunk are
// told to fetch it, which spares the node from sending it again.
func (p groupPool) Has(ctx context.Context, refs []content.Ref) ([]bool, error) {
	ctx, cancel := p.bound(ctx)
	defer cancel()
	members := voters(p.group.Members())
	majority := quorum(members)
	holders, err := p.count(ctx, members, protocol.Replica.Has, refs, func([]int) bool { return true })
	if err != nil {
		return nil, err
	}
	var doubtful []content.Ref
	for i, n := range holders {
		if n > 0 && n < majority {
			doubtful = append(doubtful, refs[i])
		}
	}
	var filled []int
	if len(doubtful) > 0 {
		filled, err = p.count(ctx, members, protocol.Replica.Fill, doubtful, func(holders []int) bool { return slices.Min(holders) >= majority })
		if err != nil {
			return nil, err
		}
	}
	has := make([]bool, len(refs))
	for i, n := range holders {
		if n > 0 && n < majority {
			n, filled = filled[0], filled[1:]
		}
		has[i] = n >= majority
	}
	return has, nil
}

// count returns how many members hold each of refs. It waits for a majority's
// answers, and for more until it has enough.
func (p groupPool) count(
	ctx context.Context, members []Member,
	ask func(protocol.Replica, context.Context, []content.Ref) ([]bool, error), refs []content.Ref,
	enough func(holders []int) bool,
) ([]int, error) {
	var (
		holders  = make([]int, len(refs))
		needed   = quorum(members)
		failures []error
	)
	for a := range p.askAll(members, p.id, func(r protocol.Replica) ([]bool, error) { return ask(r, ctx, refs) }) {
		if a.err != nil {
			if failures = append(failures, a.err); len(failures) > len(members)-quorum(members) {
				break
			}
			continue
		}
		for i, has := range a.has {
			if has {
				holders[i]++
			}
		}
		if needed--; needed <= 0 && enough(holders) {
			break
		}
	}
	if needed > 0 {
		return nil, noMajority(ctx, members, failures)
	}
	return holders, nil
}

// Get needs no quorum. What this member lacks, or finds damaged, comes from others.
func (p groupPool) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	chunks, unheard, err := p.gather(ctx, p.id, refs)
	i := slices.IndexFunc(chunks, isAbsent)
	if err != nil || i < 0 {
		return chunks, err
	}
	if members := p.group.Members(); len(voters(members))-len(voters(unheard)) < quorum(members) {
		return nil, protocol.Errorf(protocol.ErrUnavailable, "chunk %s is on no member of Vice that answers", refs[i].Hash)
	}
	return nil, fmt.Errorf("%w: %s", content.ErrMissing, refs[i].Hash)
}
