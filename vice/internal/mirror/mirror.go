// Package mirror keeps chunks on all the members of a group. A Put waits for a
// majority of the voters; each member fetches what it has missed by itself.
package mirror

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/chunkstore"
)

// stragglerCalls bounds the Puts that go on for slow members after a majority has answered.
const stragglerCalls = 16

// Member is a member of the group, as a holder of chunks.
type Member struct {
	Voter bool
	// Silent members are asked last.
	Silent bool
	// Peer is nil for this member.
	Peer protocol.Peer
}

// Group is what a Mirror needs to know of its group.
type Group interface {
	Members() []Member
	// WhileInTouch returns a context that ends when there is no quorum.
	WhileInTouch(ctx context.Context) (context.Context, context.CancelFunc)
}

// Mirror is one member's view of the group's chunks. It is safe for concurrent use.
type Mirror struct {
	store      *chunkstore.Store
	group      Group
	reclaim    func(ctx context.Context, pool tree.ID) (hasFreed bool)
	stragglers *semaphore.Weighted

	// life ends with Close, which then waits for calls.
	life  context.Context
	end   context.CancelFunc
	calls sync.WaitGroup
}

// New returns the mirror of a member that keeps its own chunks in store. A Put that meets a
// full disk calls reclaim, and tries again for as long as that frees room.
func New(store *chunkstore.Store, group Group, reclaim func(ctx context.Context, pool tree.ID) (hasFreed bool)) *Mirror {
	m := &Mirror{store: store, group: group, reclaim: reclaim, stragglers: semaphore.NewWeighted(stragglerCalls)}
	m.life, m.end = context.WithCancel(context.Background())
	return m
}

// Close ends the calls that have outlived their callers. There may be no others.
func (m *Mirror) Close() error {
	m.end()
	m.calls.Wait()
	return nil
}

// Pool returns the chunks of a pool in the whole group.
func (m *Mirror) Pool(id tree.ID) content.Store { return groupPool{m, id} }

// Replica returns this member's own chunks of a pool.
func (m *Mirror) Replica(id tree.ID) protocol.Replica { return ownPool{m, id} }

func (m *Mirror) replica(member Member, id tree.ID) protocol.Replica {
	if member.Peer == nil {
		return m.Replica(id)
	}
	return member.Peer.Replica(id)
}

func voters(members []Member) []Member {
	return slices.DeleteFunc(slices.Clone(members), func(m Member) bool { return !m.Voter })
}

func quorum(members []Member) int { return len(voters(members))/2 + 1 }

// answer is what one member has said.
type answer struct {
	voter bool
	has   []bool
	err   error
}

// askAll makes a call to each of members. The channel yields every answer, and
// is then closed.
func (m *Mirror) askAll(members []Member, id tree.ID, call func(protocol.Replica) ([]bool, error)) <-chan answer {
	answers := make(chan answer, len(members))
	var left atomic.Int32
	left.Store(int32(len(members)))
	if len(members) == 0 {
		close(answers)
	}
	for _, member := range members {
		m.calls.Go(func() {
			has, err := call(m.replica(member, id))
			if answers <- (answer{member.Voter, has, err}); left.Add(-1) == 0 {
				close(answers)
			}
		})
	}
	return answers
}

// noMajority explains why a call has failed at too many members.
func noMajority(ctx context.Context, members []Member, failures []error) error {
	if err := context.Cause(ctx); err != nil {
		return err
	}
	for _, kind := range []error{content.ErrCorrupt, protocol.ErrInvalid, protocol.ErrNoSpace, content.ErrMissing} {
		if i := slices.IndexFunc(failures, func(err error) bool { return errors.Is(err, kind) }); i >= 0 {
			return failures[i]
		}
	}
	if len(members) == 1 && len(failures) == 1 {
		return failures[0]
	}
	return protocol.Errorf(protocol.ErrUnavailable, "Vice has no quorum for file contents: %v", errors.Join(failures...))
}
