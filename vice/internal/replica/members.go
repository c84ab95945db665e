package replica

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/roster"
)

// runDuties founds the group, and at the leader moves it towards its roster.
func (r *Replica) runDuties() {
	for {
		var err error
		switch {
		case r.isEmpty():
			r.seekGroup()
		case r.Leads():
			err = r.reconcile(r.life)
		}
		if err = errors.Join(err, r.trimLog(r.life)); err != nil && r.life.Err() == nil {
			r.config.Logger.Debug("the group's maintenance will be tried again", "error", err)
		}
		select {
		case <-time.After(greetInterval):
		case <-r.life.Done():
			return
		}
	}
}

func (r *Replica) seekGroup() {
	problem := "it waits to be admitted to a group"
	if !r.config.Join {
		problem = "the group is being founded"
		if err := r.found(r.life, r.config.Peers); err != nil {
			problem = err.Error()
		}
	}
	if r.neighbors.swapProblem(problem) != problem && r.life.Err() == nil {
		r.config.Logger.Info("this member is empty", "status", problem)
	}
}

// FoundGroup implements protocol.Operations.
func (r *Replica) FoundGroup(ctx context.Context, members map[string]string) error {
	if err := roster.Validate(members); err != nil {
		return err
	}
	founder := roster.Names(members)[0]
	if founder == r.config.Name {
		return r.found(ctx, members)
	}
	if rpc.IsRelayed(ctx) {
		return protocol.Errorf(protocol.ErrInvalid, "the server at %s is called %s, not %s", members[founder], r.config.Name, founder)
	}
	ctx, client := r.link(founder, members[founder]).Relay(ctx)
	return client.FoundGroup(ctx, members)
}

// found checks that members can found a group. Only the first by name then
// does it; the others hear of the group from Raft.
func (r *Replica) found(ctx context.Context, members map[string]string) error {
	r.founding.Lock()
	defer r.founding.Unlock()
	greetings := r.greetAll(ctx, members)
	if err := roster.CanFound(members, greetings); err != nil || roster.Names(members)[0] != r.config.Name {
		return err
	}
	if err := r.bootstrap(members, greetings); err != nil {
		return err
	}
	r.campaign()
	return nil
}

func (r *Replica) bootstrap(members map[string]string, greetings map[string]protocol.Greeting) error {
	var first raft.Configuration
	for _, name := range roster.Names(members) {
		first.Servers = append(first.Servers, raft.Server{
			ID: raft.ServerID(greetings[name].Disk), Address: addressOf(roster.Seat{Name: name, Address: members[name]}),
		})
	}
	if err := r.raft.BootstrapCluster(first).Error(); err != nil {
		return err
	}
	r.config.Logger.Debug("founded a group", "members", roster.Names(members))
	return nil
}

// changeRoster commits a change. A group that has no roster yet gets one of its founders.
func (r *Replica) changeRoster(ctx context.Context, change func(*roster.Roster)) error {
	return r.Commit(ctx, []tree.ID{rosterSubject}, func() (kv.Changes, error) {
		return r.db.Prepare(nil, func(tx *kv.Tx) error {
			current, found := rosters.Get(tx, nil)
			if !found {
				current = roster.Roster{Group: rand.Text(), Members: map[string]string{}}
				for _, seat := range r.seats() {
					current.Members[seat.Name] = seat.Address
				}
			}
			change(&current)
			rosters.Put(tx, nil, current)
			return nil
		})
	})
}

// ensureRoster gives a new group its roster, and lets a lone member that was
// restarted under another name or address keep its place in it.
func (r *Replica) ensureRoster(ctx context.Context) error {
	current := r.roster()
	own := map[string]string{r.config.Name: cmp.Or(r.config.Peers[r.config.Name], current.Members[r.config.Name], r.config.Address)}
	if len(r.config.Peers) == 0 && !r.config.Join {
		own[r.config.Name] = r.config.Address
	}
	isLone := func(current roster.Roster) bool {
		seats := r.seats()
		return len(seats) == 1 && len(current.Members) == 1 && current.Members[seats[0].Name] != ""
	}
	if current.Group != "" && (!isLone(current) || maps.Equal(current.Members, own)) {
		return nil
	}
	return r.changeRoster(ctx, func(current *roster.Roster) {
		if isLone(*current) {
			current.Members = own
		}
	})
}

// SetMembers implements protocol.Operations, at the leader.
func (r *Replica) SetMembers(ctx context.Context, members map[string]string) error {
	if err := roster.Validate(members); err != nil {
		return err
	}
	if err := r.Barrier(ctx); err != nil {
		return err
	}
	current := r.roster()
	if maps.Equal(current.Members, members) {
		return nil
	}
	for name, g := range r.greetAll(ctx, members) {
		if err := current.Admits(name, g); err != nil {
			return protocol.Errorf(protocol.ErrInvalid, "%s at %s cannot be a member: %v", name, members[name], err)
		}
	}
	// The others will look for this member where the list says.
	if address, stays := members[r.config.Name]; stays && len(members) > 1 {
		if g, err := r.call(ctx, r.config.Name, address); err == nil && g.Disk != r.Disk() {
			return protocol.Errorf(protocol.ErrInvalid, "the server at %s is not the member %s", address, r.config.Name)
		}
	}
	return r.changeRoster(ctx, func(current *roster.Roster) { current.Members = members })
}

func (r *Replica) view(greetings map[string]protocol.Greeting) roster.View {
	caughtUp, _ := r.neighbors.caughtUp()
	leader, _, _ := r.reign.get()
	return roster.View{
		Roster: r.roster(), Seats: r.seats(), Leader: leader, Greetings: greetings,
		CaughtUp: max(caughtUp, r.state.LastFence(), 1),
	}
}

// reconcile takes one step towards the roster.
func (r *Replica) reconcile(ctx context.Context) error {
	if r.roster().Group == "" {
		return r.changeRoster(ctx, func(*roster.Roster) {})
	}
	greetings := r.greetAll(ctx, r.addresses())
	step := r.view(greetings).Next()
	if step.Action == roster.Wait {
		return nil
	}
	// A new leader may not have applied the last changes to the roster and the seats.
	// A hand-over is safe regardless, and must work when the disk has no room for a barrier.
	if step.Action != roster.HandOver {
		if err := r.Barrier(ctx); err != nil || r.view(greetings).Next() != step {
			return err
		}
	}
	id, address := raft.ServerID(step.Seat.Disk), addressOf(step.Seat)
	err := r.wait(ctx, func() error {
		switch step.Action {
		case roster.Place:
			return r.raft.AddNonvoter(id, address, 0, 0).Error() // a voter stays one
		case roster.Promote:
			return r.raft.AddVoter(id, address, 0, 0).Error()
		case roster.Remove:
			return r.raft.RemoveServer(id, 0, 0).Error()
		default:
			return r.handOver(ctx, step.Seat)
		}
	})
	if err == nil && step.Seat.Disk != r.Disk() {
		r.config.Logger.Info("changed the group", "action", step.Action, "member", step.Seat.Name)
	}
	return err
}
