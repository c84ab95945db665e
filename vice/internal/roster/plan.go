package roster

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

// Action is a kind of step.
type Action string

// The actions.
const (
	// Wait: there is nothing to do, or nothing that is safe yet.
	Wait Action = ""
	// Place gives a disk a seat as a learner, or its seat a new name or address.
	Place    Action = "place"
	Promote  Action = "promote"
	Remove   Action = "remove"
	HandOver Action = "hand over to"
)

// Step is one change, about one seat.
type Step struct {
	Action Action
	Seat   Seat
}

// View is what a leader knows.
type View struct {
	Roster Roster
	Seats  []Seat
	// Leader is the leader's disk.
	Leader string
	// Greetings are those of the servers that answer, by the name they were sought under.
	Greetings map[string]protocol.Greeting
	// CaughtUp is the least Complete of a member that has caught up. It is not
	// below the last change of seats.
	CaughtUp uint64
}

// Settled reports whether the voters are the members that the roster names.
func (v View) Settled() bool {
	for _, seat := range v.Seats {
		g, answers := v.Greetings[seat.Name]
		if !seat.Voter || v.Roster.Members[seat.Name] != seat.Address || answers && g.Disk != seat.Disk {
			return false
		}
	}
	return len(v.Seats) == len(v.Roster.Members) && len(v.Seats) > 0
}

// Next returns the step to take. A disk becomes a voter only once it has caught
// up, and a voter whose disk still exists leaves only when all the wanted
// members vote and a majority of those that stay has caught up.
func (v View) Next() Step {
	for _, next := range []func() Step{v.rename, v.admit, v.dismiss, v.relieve} {
		if step := next(); step.Action != Wait {
			return step
		}
	}
	return Step{}
}

// candidates returns the seats, as learners, of the wanted members that answer.
func (v View) candidates() (seats []Seat) {
	for _, name := range Names(v.Roster.Members) {
		if g, answers := v.Greetings[name]; answers && v.Roster.Admits(name, g) == nil {
			seats = append(seats, Seat{Disk: g.Disk, Name: name, Address: v.Roster.Members[name]})
		}
	}
	return seats
}

func (v View) find(match func(Seat) bool) (Seat, bool) {
	if i := slices.IndexFunc(v.Seats, match); i >= 0 {
		return v.Seats[i], true
	}
	return Seat{}, false
}

// rename comes first, so that newcomers learn addresses that work.
func (v View) rename() Step {
	for _, wanted := range v.candidates() {
		seat, seated := v.find(func(s Seat) bool { return s.Disk == wanted.Disk })
		if wanted.Voter = seat.Voter; seated && seat != wanted {
			return Step{Place, wanted}
		}
	}
	return Step{}
}

func (v View) admit() Step {
	for _, wanted := range v.candidates() {
		switch seat, seated := v.find(func(s Seat) bool { return s.Name == wanted.Name }); {
		case !seated:
			return Step{Place, wanted}
		case seat.Disk != wanted.Disk && seat.Disk != v.Leader && v.canSpare(seat, 0):
			return Step{Remove, seat} // its disk is gone
		case seat == wanted && v.has(seat, v.CaughtUp):
			return Step{Promote, seat}
		}
	}
	return Step{}
}

func (v View) dismiss() Step {
	var extras []Seat
	voting := 0
	for _, seat := range v.Seats {
		switch _, wanted := v.Roster.Members[seat.Name]; {
		case !wanted && !seat.Voter:
			return Step{Remove, seat}
		case !wanted:
			extras = append(extras, seat)
		case seat.Voter:
			voting++
		}
	}
	if len(extras) == 0 || voting < len(v.Roster.Members) {
		return Step{}
	}
	if slices.ContainsFunc(extras, func(s Seat) bool { return s.Disk == v.Leader }) {
		return v.handOver()
	}
	seat := extras[max(0, slices.IndexFunc(extras, func(s Seat) bool { return !v.has(s, 0) }))] // a silent one first
	if !v.canSpare(seat, v.CaughtUp) {
		return Step{}
	}
	return Step{Remove, seat}
}

// relieve moves the lead away from a full disk.
func (v View) relieve() Step {
	if leader, _ := v.find(func(s Seat) bool { return s.Disk == v.Leader }); v.Greetings[leader.Name].Full {
		return v.handOver()
	}
	return Step{}
}

func (v View) handOver() Step {
	seat, found := v.find(func(s Seat) bool {
		_, wanted := v.Roster.Members[s.Name]
		return wanted && s.Voter && s.Disk != v.Leader && v.has(s, v.CaughtUp) && !v.Greetings[s.Name].Full
	})
	if !found {
		return Step{}
	}
	return Step{HandOver, seat}
}

// has reports whether seat's disk answers and is complete up to index.
func (v View) has(seat Seat, index uint64) bool {
	g, answers := v.Greetings[seat.Name]
	return answers && g.Disk == seat.Disk && g.Complete >= index
}

// canSpare reports whether a majority of the other voters is complete up to index.
func (v View) canSpare(leaving Seat, index uint64) bool {
	staying := slices.DeleteFunc(slices.Clone(v.Seats), func(s Seat) bool { return s == leaving || !s.Voter })
	quorum := Quorum(staying)
	return len(slices.DeleteFunc(staying, func(s Seat) bool { return !v.has(s, index) })) >= quorum
}
