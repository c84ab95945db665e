package replica

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/vice/internal/roster"
)

// patience is how long after the loss of a leader calls wait for the next.
// From then on they fail at once.
const patience = 4 * electionTimeout

var (
	errNewLeader = protocol.Errorf(protocol.ErrUnavailable, "Vice's leader changed during the call")
	errStopping  = protocol.Errorf(protocol.ErrUnavailable, "Vice is stopping")
)

// reign is a span of time with one leader, or with none.
type reign struct {
	mu     sync.Mutex
	leader string // its disk
	began  time.Time
	over   context.Context
	end    context.CancelFunc
}

// set reports whether leader is news.
func (g *reign) set(leader string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.over != nil {
		if leader == g.leader {
			return false
		}
		g.end()
	}
	g.leader, g.began = leader, time.Now()
	g.over, g.end = context.WithCancel(context.Background())
	return true
}

func (g *reign) get() (leader string, began time.Time, over context.Context) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.leader, g.began, g.over
}

// followLeader keeps the reign up to date. A leader that this member hears but
// cannot call counts as none.
func (r *Replica) followLeader() {
	changes := make(chan raft.Observation, 1)
	r.raft.RegisterObserver(raft.NewObserver(changes, false, func(o *raft.Observation) bool {
		_, isLeader := o.Data.(raft.LeaderObservation)
		return isLeader
	}))
	r.running.Go(func() {
		for {
			_, id := r.raft.LeaderWithID()
			seat, seated := r.seat(string(id))
			if seat.Disk != r.Disk() && r.neighbors.isSilent(seat.Name) || !seated {
				seat = roster.Seat{}
			}
			if r.reign.set(seat.Disk) {
				r.noteLeader(seat.Name)
			}
			select {
			case <-changes:
			case <-time.After(electionTimeout / 8):
			case <-r.life.Done():
				return
			}
		}
	})
}

func (r *Replica) noteLeader(name string) {
	if name == "" {
		r.config.Logger.Warn("the group has no leader")
	} else if !r.isAlone() {
		r.config.Logger.Info("the group has a leader", "leader", name)
	}
	r.greetSoon()
}

// CutOff reports whether the member has no leader now.
func (r *Replica) CutOff() bool {
	leader, _, _ := r.reign.get()
	return leader == ""
}

// Leads reports whether this member is the leader.
func (r *Replica) Leads() bool {
	leader, _, _ := r.reign.get()
	return leader == r.Disk()
}

// ReignBegan returns when this member learned of the present leader, which may be itself.
func (r *Replica) ReignBegan() time.Time {
	_, began, _ := r.reign.get()
	return began
}

// Leader returns the leader, waiting for an election that has only just begun.
// The context ends with the leader's reign; call release when done with it.
func (r *Replica) Leader(ctx context.Context) (_ context.Context, leader Member, release func(), err error) {
	for {
		disk, began, over := r.reign.get()
		if seat, seated := r.seat(disk); seated {
			ctx, cancel := context.WithCancelCause(ctx)
			stop := context.AfterFunc(over, func() { cancel(errNewLeader) })
			return ctx, r.member(seat), func() { stop(); cancel(nil) }, nil
		}
		select {
		case <-over.Done():
		case <-time.After(time.Until(began.Add(patience))):
			return ctx, leader, nil, r.noQuorum()
		case <-ctx.Done():
			return ctx, leader, nil, context.Cause(ctx)
		case <-r.life.Done():
			return ctx, leader, nil, errStopping
		}
	}
}

func (r *Replica) noQuorum() error {
	if _, seated := r.seat(r.Disk()); !seated {
		return protocol.Errorf(protocol.ErrUnavailable, "member %s is not in a group; see `coda vice members`", r.config.Name)
	}
	return protocol.Errorf(protocol.ErrUnavailable, "member %s has no quorum: it cannot reach a majority of its group", r.config.Name)
}

// WhileInTouch returns a context that ends when the member has been without a
// leader for longer than an election takes.
func (r *Replica) WhileInTouch(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		for ctx.Err() == nil {
			reign, _, release, err := r.Leader(ctx)
			if err != nil {
				cancel(err)
				return
			}
			<-reign.Done()
			release()
		}
	}()
	return ctx, func() { cancel(nil) }
}

// Explain replaces the failure of a call with the reason why ctx ended it.
func Explain(ctx context.Context, err error) error {
	cutShort := errors.Is(err, protocol.ErrUnavailable) || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)
	if cause := context.Cause(ctx); cutShort && cause != nil {
		return cause
	}
	return err
}

// HandOver makes the voter called to the leader. It succeeds only at the leader.
func (r *Replica) HandOver(ctx context.Context, to string) error {
	seats := r.seats()
	i := slices.IndexFunc(seats, func(s roster.Seat) bool { return s.Name == to && s.Voter })
	if i < 0 {
		return protocol.Errorf(protocol.ErrInvalid, "the group has no voter called %.300q", to)
	}
	if seats[i].Disk == r.Disk() {
		return nil
	}
	return r.handOver(ctx, seats[i])
}

// handOver returns once this member follows to.
func (r *Replica) handOver(ctx context.Context, to roster.Seat) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	err := r.wait(ctx, func() error { return r.raft.LeadershipTransferToServer(raft.ServerID(to.Disk), addressOf(to)).Error() })
	for err == nil {
		leader, _, over := r.reign.get()
		if leader == to.Disk {
			return nil
		}
		select {
		case <-over.Done():
		case <-ctx.Done():
			err = errors.New("it did not win the election")
		}
	}
	return protocol.Errorf(protocol.ErrUnavailable, "%s could not take the lead: %v", to.Name, err)
}

// Resign hands the lead, if this member has it, to the voter that is best
// placed, so that the group need not wait for an election.
func (r *Replica) Resign(ctx context.Context) {
	if !r.Leads() {
		return
	}
	addresses := r.addresses()
	maps.DeleteFunc(addresses, func(name, _ string) bool { return r.neighbors.isSilent(name) })
	greetings := r.greetAll(ctx, addresses)
	heirs := slices.DeleteFunc(r.seats(), func(s roster.Seat) bool {
		return !s.Voter || s.Disk == r.Disk() || greetings[s.Name].Disk != s.Disk
	})
	if len(heirs) < roster.Quorum(r.seats()) {
		return // they could not keep it
	}
	slices.SortStableFunc(heirs, func(a, b roster.Seat) int {
		return cmp.Compare(greetings[b.Name].Complete, greetings[a.Name].Complete)
	})
	for _, heir := range heirs {
		err := r.handOver(ctx, heir)
		if err != nil {
			r.config.Logger.Warn("cannot hand over the lead", "error", err)
		}
		if err == nil || ctx.Err() != nil || !r.Leads() {
			return
		}
	}
}
