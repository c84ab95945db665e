package replica

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/vice/internal/roster"
)

const (
	greetInterval = 250 * time.Millisecond
	greetTimeout  = 2 * time.Second
	// A member has caught up when it is at most between one and two of these behind.
	catchUpWindow = 5 * time.Second
)

// neighbors is what the last greetings have told.
type neighbors struct {
	mu     sync.Mutex
	silent map[string]bool // by name
	// older and newer are how far the group had come at two moments, the later of which was at.
	older, newer uint64
	at           time.Time
	// problem is why an empty member is not in a group yet.
	problem string
}

func (n *neighbors) isSilent(name string) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.silent[name]
}

func (n *neighbors) noteSilent(name string, silent bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.silent == nil {
		n.silent = map[string]bool{}
	}
	n.silent[name] = silent
}

// noteProgress takes the leader's Applied. After a time without news, only that counts.
func (n *neighbors) noteProgress(applied uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch age := time.Since(n.at); {
	case age > 2*catchUpWindow || n.older == 0:
		n.older, n.newer, n.at = applied, applied, time.Now()
	case age > catchUpWindow:
		n.older, n.newer, n.at = n.newer, applied, time.Now()
	}
}

// caughtUp returns the least Complete of a member that has caught up, if known.
func (n *neighbors) caughtUp() (index uint64, known bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.older, n.older > 0 && time.Since(n.at) <= 2*catchUpWindow
}

// swapProblem returns the previous one.
func (n *neighbors) swapProblem(problem string) string {
	n.mu.Lock()
	defer n.mu.Unlock()
	problem, n.problem = n.problem, problem
	return problem
}

func (n *neighbors) lastProblem() string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.problem
}

// Greeting describes this member.
func (r *Replica) Greeting() protocol.Greeting {
	current := r.roster()
	g := protocol.Greeting{
		Member: protocol.Member{Name: r.config.Name, Reachable: true},
		Disk:   r.Disk(), Empty: r.isEmpty(), Founders: roster.Names(r.config.Peers),
		Group: current.Group, Generation: current.Generation,
	}
	r.config.Describe(&g.Member)
	g.Applied = r.state.Applied()
	seat, _ := r.seat(r.Disk())
	index, known := r.neighbors.caughtUp()
	g.Ready = seat.Voter && !r.CutOff() && (known && g.Complete >= index || r.isAlone())
	if g.Empty && g.Problem == "" {
		g.Problem = r.neighbors.lastProblem()
	}
	return g
}

// greetAll returns the greetings of the servers that answer, by the name that
// they were sought under.
func (r *Replica) greetAll(ctx context.Context, addresses map[string]string) map[string]protocol.Greeting {
	var (
		greetings = map[string]protocol.Greeting{}
		mu        sync.Mutex
		calls     sync.WaitGroup
	)
	for name, address := range addresses {
		calls.Go(func() {
			if g, err := r.greet(ctx, name, address); err == nil {
				mu.Lock()
				defer mu.Unlock()
				greetings[name] = g
			}
		})
	}
	calls.Wait()
	return greetings
}

func (r *Replica) greet(ctx context.Context, name, address string) (protocol.Greeting, error) {
	if seat, _ := r.seat(r.Disk()); name == r.config.Name || name == seat.Name {
		return r.Greeting(), nil
	}
	return r.call(ctx, name, address)
}

// call is greet that always goes over the network.
func (r *Replica) call(ctx context.Context, name, address string) (protocol.Greeting, error) {
	ctx, cancel := context.WithTimeout(ctx, greetTimeout)
	defer cancel()
	return r.link(name, address).Greet(ctx)
}

func (r *Replica) greetSoon() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// runGreetings keeps neighbors up to date. A silent server delays only the news
// about itself.
func (r *Replica) runGreetings() {
	var busy sync.Map
	for {
		// Peers that the group has left out are asked too: it may have been recovered from one.
		addresses := r.addresses()
		maps.Copy(addresses, r.config.Peers)
		for name, address := range addresses {
			if _, running := busy.LoadOrStore(name, true); !running {
				r.running.Go(func() {
					defer busy.Delete(name)
					g, err := r.greet(r.life, name, address)
					if r.neighbors.noteSilent(name, err != nil); err == nil {
						r.learn(g)
					}
				})
			}
		}
		select {
		case <-r.wake:
		case <-time.After(greetInterval):
		case <-r.life.Done():
			return
		}
	}
}

func (r *Replica) learn(g protocol.Greeting) {
	if leader, _, _ := r.reign.get(); g.Disk == leader {
		r.neighbors.noteProgress(g.Applied)
	}
	if r.roster().IsSupersededBy(g) {
		r.config.Fail(errors.Join(errSuperseded, identity{Disk: r.Disk(), Superseded: true}.save(r.db)))
	}
}
