package replica

import (
	"context"
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/vice/internal/roster"
)

// Group implements protocol.Operations.
func (r *Replica) Group(ctx context.Context) (protocol.Group, error) {
	addresses := r.addresses()
	if len(addresses) == 0 {
		addresses[r.config.Name] = r.config.Address
	}
	view := r.view(r.greetAll(ctx, addresses))
	group := protocol.Group{ID: view.Roster.Group, Settled: view.Leader != "" && view.Settled()}
	var newest uint64
	for _, name := range roster.Names(addresses) {
		member, inGroup := describe(view, name)
		if member.Address = addresses[name]; inGroup {
			newest = max(newest, member.Applied)
		}
		if member.Role == protocol.Leader {
			group.Leader = name
		}
		group.Members = append(group.Members, member)
	}
	for i, member := range group.Members {
		if member.Reachable {
			group.Members[i].Lag = newest - min(newest, member.Complete)
		}
	}
	return group, ctx.Err()
}

// describe also reports whether the server that answers is the one with the seat.
func describe(view roster.View, name string) (member protocol.Member, inGroup bool) {
	g, answers := view.Greetings[name]
	member = g.Member
	member.Name, member.Role = name, protocol.Outsider
	i := slices.IndexFunc(view.Seats, func(s roster.Seat) bool { return s.Name == name && (!answers || s.Disk == g.Disk) })
	switch {
	case i < 0:
	case view.Seats[i].Disk == view.Leader:
		member.Role = protocol.Leader
	case view.Seats[i].Voter:
		member.Role = protocol.Voter
	default:
		member.Role = protocol.Learner
	}
	if !answers {
		member.Problem = "it does not answer"
	} else if err := view.Roster.Admits(name, g); err != nil && view.Roster.Group != "" {
		member.Problem, member.Ready = err.Error(), false
	}
	return member, answers && i >= 0
}
