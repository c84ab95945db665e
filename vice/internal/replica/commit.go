package replica

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/fsm"
)

const (
	// barrierTimeout bounds the wait of a member that is far behind.
	barrierTimeout = 10 * time.Second
	// lagPatience is how long a call waits for a follower to catch up before that says that it lags.
	lagPatience = 2 * time.Second
	// fencePause is how often a fence that is held back looks again.
	fencePause = 20 * time.Millisecond
)

// Commit implements service.Log. It succeeds only at the leader.
func (r *Replica) Commit(ctx context.Context, subjects []tree.ID, prepare func() (kv.Changes, error)) error {
	for began, isFenced := r.state.Applied(), false; ; {
		term := r.raft.CurrentTerm()
		entry := fsm.Entry{Subjects: subjects, Basis: r.state.Applied()}
		if !isFenced && entry.Basis > began && r.state.LastFence() > began {
			isFenced = true
			r.fenced.Add(1)
			defer r.fenced.Add(-1)
		}
		var refusal error
		if entry.Changes, refusal = prepare(); errors.Is(refusal, protocol.ErrUnavailable) {
			return refusal
		}
		if refusal != nil || entry.Changes == nil {
			// The answer must not come from a state that was already out of date.
			if err := r.Barrier(ctx); err != nil {
				return err
			}
			if r.state.IsStale(entry) {
				continue
			}
			return refusal
		}
		// A member that has followed another meanwhile may have loaded a dump under prepare.
		if r.raft.CurrentTerm() != term {
			continue
		}
		if _, err := r.propose(ctx, entry); !errors.Is(err, fsm.ErrStale) {
			return err
		}
	}
}

// propose returns once entry has been committed and applied here.
func (r *Replica) propose(ctx context.Context, entry fsm.Entry) (index uint64, err error) {
	data := entry.Encode()
	if len(data) > fsm.MaxEntry {
		if data, err = r.proposePieces(ctx, data); err != nil {
			return 0, err
		}
	}
	return r.proposeEncoded(ctx, data)
}

// proposePieces commits the pieces of a large entry, and returns their assembly.
func (r *Replica) proposePieces(ctx context.Context, data []byte) ([]byte, error) {
	// The disk is to hold the pieces, in the log and as rows, and then the entry's own rows.
	if err := errors.Join(r.config.Room(3*int64(len(data))), r.requirePieces(ctx)); err != nil {
		return nil, err
	}
	return r.state.Split(tree.NewMint().Next(), data, func(piece []byte) error {
		_, err := r.proposeEncoded(ctx, piece)
		return err
	})
}

// requirePieces fails if a member that answers is of a release that would stop at an assembly.
func (r *Replica) requirePieces(ctx context.Context) error {
	const revision = 2
	for _, member := range r.Members() {
		if member.Link == nil || member.Silent {
			continue
		}
		ctx, cancel := context.WithTimeout(ctx, greetTimeout)
		err := member.Link.Require(ctx, revision)
		cancel()
		if errors.Is(err, protocol.ErrTooOld) {
			return protocol.Errorf(protocol.ErrTooOld, "member %s of Vice is too old for a commit of this size, and must be upgraded first", member.Name)
		}
	}
	return nil
}

func (r *Replica) proposeEncoded(ctx context.Context, data []byte) (index uint64, err error) {
	if err := errors.Join(ctx.Err(), r.config.Room(int64(len(data)))); err != nil {
		return 0, err
	}
	applied := make(chan uint64, 1)
	err = r.wait(ctx, func() error {
		future := r.raft.Apply(data, 0)
		if err := future.Error(); err != nil {
			return err
		}
		applied <- future.Index()
		err, _ := future.Response().(error)
		return err
	})
	switch {
	case err == nil:
		return <-applied, nil
	case errors.Is(err, fsm.ErrStale), errors.Is(err, protocol.ErrNoSpace):
		return 0, err
	default:
		return 0, protocol.Errorf(protocol.ErrUnavailable, "Vice could not commit: %v", err)
	}
}

// Barrier implements service.Log, at any member.
func (r *Replica) Barrier(ctx context.Context) error { return r.catchUp(ctx, false) }

// Fence is Barrier, and also keeps every commit that is being prepared from
// being applied: it is prepared again, and so asks again about its chunks.
func (r *Replica) Fence(ctx context.Context) error { return r.catchUp(ctx, true) }

func (r *Replica) catchUp(ctx context.Context, fence bool) error {
	ctx, cancel := context.WithTimeoutCause(ctx, barrierTimeout,
		protocol.Errorf(protocol.ErrUnavailable, "member %s has yet to catch up with its group", r.config.Name))
	defer cancel()
	ctx, leader, release, err := r.Leader(ctx)
	if err != nil {
		return err
	}
	defer release()
	var index uint64
	if leader.Link == nil {
		index, err = r.ReadIndex(ctx, fence)
	} else {
		index, err = leader.Link.Peer(leader.Disk).Barrier(ctx, fence)
	}
	if err != nil {
		return Explain(ctx, err)
	}
	if leader.Link != nil {
		defer time.AfterFunc(lagPatience, func() { r.overdue.Store(index) }).Stop()
	}
	return Explain(ctx, r.state.Await(ctx, index))
}

// Lags reports whether the member has yet to apply a commit that a call has long waited for, as
// when its disk is full or slow. It still hears its leader, but nodes are better off with another member.
func (r *Replica) Lags() bool { return r.state.Applied() < r.overdue.Load() }

// barrier is a call that waits for an entry to be committed after it began.
type barrier struct {
	fence bool
	reply chan barrierReply
}

type barrierReply struct {
	index uint64
	err   error
}

// ReadIndex is the leader's part of a barrier: see protocol.Peer.
func (r *Replica) ReadIndex(ctx context.Context, fence bool) (uint64, error) {
	// A full member asks for fences so often that a slow commit would never end.
	for fence && r.fenced.Load() > 0 {
		select {
		case <-time.After(fencePause):
		case <-ctx.Done():
			return 0, context.Cause(ctx)
		}
	}
	b := barrier{fence: fence, reply: make(chan barrierReply, 1)}
	for send := r.barriers; ; send = nil {
		select {
		case send <- b:
		case reply := <-b.reply:
			return reply.index, reply.err
		case <-ctx.Done():
			return 0, context.Cause(ctx)
		case <-r.life.Done():
			return 0, errStopping
		}
	}
}

// runBarriers answers all the waiting barriers with one entry. Raft's
// VerifyLeader would spare the entry, but it counts learners, and replies to
// heartbeats that were sent before the question.
func (r *Replica) runBarriers() {
	var provenTerm uint64
	for {
		var waiting []barrier
		select {
		case b := <-r.barriers:
			waiting = append(waiting, b)
		case <-r.life.Done():
			return
		}
		entry := fsm.Entry{Fence: waiting[0].fence}
		for more := true; more; {
			select {
			case b := <-r.barriers:
				waiting, entry.Fence = append(waiting, b), entry.Fence || b.fence
			default:
				more = false
			}
		}
		term, reply := r.raft.CurrentTerm(), barrierReply{index: r.state.Applied()}
		if entry.Fence || term != provenTerm || r.raft.State() != raft.Leader || !r.isAlone() {
			if reply.index, reply.err = r.propose(r.life, entry); reply.err == nil {
				provenTerm = term
			}
		}
		for _, b := range waiting {
			b.reply <- reply
		}
	}
}
