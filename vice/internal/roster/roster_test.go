package roster

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

func TestCanFound(t *testing.T) {
	members := map[string]string{"a": "a:1", "b": "b:1", "c": "c:1"}
	for name, test := range map[string]struct {
		change func(c *protocol.Greeting) (answers bool)
		want   error
	}{
		"all are empty":       {func(*protocol.Greeting) bool { return true }, nil},
		"one is silent":       {func(*protocol.Greeting) bool { return false }, protocol.ErrUnavailable},
		"one has data":        {func(c *protocol.Greeting) bool { c.Empty = false; return true }, protocol.ErrInvalid},
		"one is another":      {func(c *protocol.Greeting) bool { c.Name = "x"; return true }, protocol.ErrInvalid},
		"one has other peers": {func(c *protocol.Greeting) bool { c.Founders = []string{"c", "d", "e"}; return true }, protocol.ErrInvalid},
	} {
		greetings := map[string]protocol.Greeting{}
		for name := range members {
			g := protocol.Greeting{Member: protocol.Member{Name: name}, Empty: true, Founders: Names(members)}
			if name != "c" || test.change(&g) {
				greetings[name] = g
			}
		}
		if err := CanFound(members, greetings); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
	}
}

// world is seven servers, and a leader that follows the plan.
type world struct {
	View
	servers map[string]*protocol.Greeting
	down    map[string]bool
}

func (w *world) greet() {
	w.Greetings = map[string]protocol.Greeting{}
	for name, g := range w.servers {
		if !w.down[name] {
			w.Greetings[name] = *g
		}
	}
}

// holders counts the voters that answer and have caught up.
func (w *world) holders() (n int) {
	for _, seat := range w.Seats {
		if g := w.servers[seat.Name]; seat.Voter && !w.down[seat.Name] && g.Disk == seat.Disk && g.Complete >= w.CaughtUp {
			n++
		}
	}
	return n
}

// step takes the next step, checks that it was safe and reports whether there was one.
func (w *world) step(t *rapid.T) bool {
	w.greet()
	step := w.Next()
	g := w.servers[step.Seat.Name]
	i := slices.IndexFunc(w.Seats, func(s Seat) bool { return s.Disk == step.Seat.Disk })
	switch step.Action {
	case Wait:
		return false
	case Place:
		if i >= 0 || slices.ContainsFunc(w.Seats, func(s Seat) bool { return s.Name == step.Seat.Name }) {
			t.Fatalf("%v gets a second seat", step.Seat)
		}
		w.Seats = append(w.Seats, Seat{Disk: step.Seat.Disk, Name: step.Seat.Name, Address: step.Seat.Address})
	case Promote, HandOver:
		if w.down[step.Seat.Name] || g.Disk != step.Seat.Disk || g.Complete < w.CaughtUp {
			t.Fatalf("%v, which is behind", step)
		}
		if w.Seats[i].Voter = true; step.Action == HandOver {
			w.Leader = step.Seat.Disk
		}
	case Remove:
		w.Seats = slices.Delete(w.Seats, i, i+1)
		if step.Seat.Disk == w.Leader || step.Seat.Voter && g.Disk == step.Seat.Disk && w.holders() < Quorum(w.Seats) {
			t.Fatalf("%v leaves %v without a leader or a majority that has the data", step, w.Seats)
		}
	}
	w.CaughtUp++
	return true
}

// settle ends all faults, and checks that the plan then comes to the roster.
func (w *world) settle(t *rapid.T) {
	clear(w.down)
	for steps := 0; ; steps++ {
		for _, g := range w.servers {
			g.Complete = w.CaughtUp
		}
		if w.holders() < Quorum(w.Seats) {
			return // only a recovery helps
		}
		if !w.step(t) || steps > 30 {
			break
		}
	}
	if !w.Settled() {
		t.Fatalf("%v has not come to %v", w.Seats, w.Roster.Members)
	}
}

func TestPlanIsSafeAndSettles(t *testing.T) {
	names := []string{"a", "b", "c", "d", "e", "f", "g"}
	rapid.Check(t, func(t *rapid.T) {
		w := &world{servers: map[string]*protocol.Greeting{}, down: map[string]bool{}}
		for _, name := range names {
			w.servers[name] = &protocol.Greeting{Member: protocol.Member{Name: name}, Disk: name}
		}
		w.View = View{Roster: Roster{Members: map[string]string{"a": "a"}}, Seats: []Seat{{"a", "a", "a", true}}, Leader: "a", CaughtUp: 1}
		follower := func(t *rapid.T) string {
			return rapid.SampledFrom(names).Filter(func(name string) bool { return w.servers[name].Disk != w.Leader }).Draw(t, "follower")
		}
		t.Repeat(map[string]func(*rapid.T){
			"set": func(t *rapid.T) {
				w.Roster.Members = map[string]string{}
				for _, name := range rapid.Permutation(names).Draw(t, "members")[:1+2*rapid.IntRange(0, 2).Draw(t, "size")] {
					w.Roster.Members[name] = name
				}
			},
			"flap": func(t *rapid.T) { name := follower(t); w.down[name] = !w.down[name] },
			"wipe": func(t *rapid.T) { g := w.servers[follower(t)]; g.Disk, g.Complete = fmt.Sprint(g.Disk, "'"), 0 },
			"work": func(t *rapid.T) {
				for range rapid.IntRange(1, 6).Draw(t, "steps") {
					for _, seat := range w.Seats {
						if g := w.servers[seat.Name]; g.Disk == seat.Disk && rapid.IntRange(0, 3).Draw(t, "lags") < 3 {
							g.Complete = w.CaughtUp
						}
					}
					w.step(t)
				}
			},
		})
		w.settle(t)
	})
}

func TestFullLeaderHandsOver(t *testing.T) {
	view := View{Leader: "a", Greetings: map[string]protocol.Greeting{}, Roster: Roster{Members: map[string]string{}}}
	for _, name := range []string{"a", "b", "c"} {
		view.Seats, view.Roster.Members[name] = append(view.Seats, Seat{name, name, name, true}), name
		view.Greetings[name] = protocol.Greeting{Member: protocol.Member{Name: name, Full: name != "c"}, Disk: name}
	}
	if step := view.Next(); step.Action != HandOver || step.Seat.Name != "c" {
		t.Errorf("the next step is %v", step)
	}
}
