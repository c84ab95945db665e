// Package link keeps a node connected to a volume storage group. It holds a
// connection to each member that it can reach, the AVSG, uses the nearest, and
// notices when one goes silent. All of a node's volumes on the group share it.
package link

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/venus/internal/notify"
)

// Config is what a Link works with.
type Config struct {
	Servers  []string
	Security rpc.Security
	Logger   *slog.Logger
	// DeadAfter is the silence after which a member is given up: the papers' τ.
	DeadAfter time.Duration
	// IsBusy reports whether calls that are made through Use await answers.
	IsBusy func() bool
	// Limits are shared with the node's other links.
	Limits traffic.Limits
}

// Link is safe for concurrent use.
type Link struct {
	// Changed is raised when a member comes or goes.
	Changed notify.Signal

	config   Config
	pacer    *traffic.Pacer
	partials rpc.Partials
	stop     context.CancelFunc
	stopped  sync.WaitGroup
	waiting  atomic.Int64 // calls made through Do

	mu      sync.Mutex
	members []*member
	current *connection
	// roundTrip is what the pacer was last told.
	roundTrip time.Duration
	// tenure ends when current is no longer that.
	tenure    context.Context
	endTenure context.CancelCauseFunc
}

// Start returns a link that connects in the background.
func Start(config Config) *Link {
	ctx, stop := context.WithCancel(context.Background())
	l := &Link{config: config, pacer: traffic.NewPacer(config.Limits), stop: stop}
	for _, server := range config.Servers {
		l.members = append(l.members, &member{link: l, server: server, undecided: true, poked: make(chan struct{}, 1)})
	}
	for _, m := range l.members {
		l.stopped.Go(func() { m.run(ctx) })
	}
	return l
}

// Close ends the connections, and the calls on them.
func (l *Link) Close() {
	l.stop()
	l.stopped.Wait()
}

// Poke has every member tried or probed now.
func (l *Link) Poke() {
	for _, m := range l.members {
		m.poke()
	}
}

// Call is work that needs Vice.
type Call = func(context.Context, protocol.Service) error

// Use runs call on the connection in use. It waits only while it is not known
// whether there is one. The call's context ends with the connection, and when a
// better one takes over. Either lack gives protocol.ErrUnavailable.
func (l *Link) Use(ctx context.Context, call Call) error {
	_, err := l.use(ctx, call, true)
	return err
}

// Do is Use for a call that is safe to repeat, and that someone waits for. It
// keeps its connection while that works, and then goes on with another, if any.
// While transfers get somewhere it outlasts any number of short outages.
func (l *Link) Do(ctx context.Context, call Call) error {
	l.waiting.Add(1)
	defer l.waiting.Add(-1)
	began := time.Now()
	for attempts := len(l.members) + 1; ; attempts-- {
		attempted := time.Now()
		tried, err := l.use(ctx, call, false)
		if !errors.Is(err, protocol.ErrUnavailable) || ctx.Err() != nil {
			return err
		}
		// The last progress, or the start, is what a series of resets is timed from.
		progress := l.LastProgress()
		deadline := slices.MaxFunc([]time.Time{began, progress}, time.Time.Compare).Add(l.config.DeadAfter)
		if tried && l.hasLostSince(ctx, attempted) && time.Now().Before(deadline) {
			attempts++
		}
		if attempts == 1 || !tried && (progress.Before(began) || !l.awaitUp(ctx, deadline)) {
			return err
		}
	}
}

// LastProgress returns when a transfer last succeeded.
func (l *Link) LastProgress() time.Time { return l.pacer.LastProgress() }

// hasLostSince reports whether a connection has been lost since the given time,
// once that is known. If none has, Vice itself has failed the call.
func (l *Link) hasLostSince(ctx context.Context, since time.Time) bool {
	_, _, err := l.acquire(ctx) // which waits while the connection is doubted
	return err != nil || l.pacer.LastConnected().After(since)
}

// awaitUp reports whether there is a connection by the deadline.
func (l *Link) awaitUp(ctx context.Context, deadline time.Time) bool {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	for {
		changed := l.Changed.Next()
		if l.IsUp() {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return false
		}
	}
}

func (l *Link) use(ctx context.Context, call Call, onlyCurrent bool) (tried bool, err error) {
	c, tenure, err := l.acquire(ctx)
	if err != nil {
		return false, err
	}
	callCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	if !onlyCurrent {
		tenure = c.ctx
	}
	defer context.AfterFunc(tenure, cancel)()
	switch err = call(callCtx, c.client); {
	case err == nil || ctx.Err() != nil:
	case tenure.Err() != nil:
		err = context.Cause(tenure)
	case errors.Is(err, protocol.ErrUnavailable):
		// Find out whether the member is gone or has lost its quorum.
		l.change(func() { c.doubted = true })
		l.Poke()
	}
	return true, err
}

func (l *Link) acquire(ctx context.Context) (*connection, context.Context, error) {
	for {
		changed := l.Changed.Next()
		l.mu.Lock()
		c, tenure, err := l.current, l.tenure, l.failure()
		undecided := c != nil && c.doubted || c == nil && slices.ContainsFunc(l.members, func(m *member) bool { return m.undecided })
		l.mu.Unlock()
		switch {
		case !undecided && c == nil:
			return nil, nil, err
		case !undecided:
			return c, tenure, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, nil, ctx.Err()
		}
	}
}

// failure says why there is no connection, if there is none.
func (l *Link) failure() error {
	if l.current != nil {
		return nil
	}
	var reasons []string
	kind := protocol.ErrUnavailable
	for _, m := range l.members {
		if m.failure != nil {
			reasons = append(reasons, m.failure.Error())
		}
		if errors.Is(m.failure, protocol.ErrCertificate) {
			kind = protocol.ErrCertificate
		}
	}
	return protocol.Errorf(kind, "%s", cmp.Or(strings.Join(reasons, "; "), "connecting to Vice"))
}

// change runs edit under the lock, and then chooses the connection to use.
func (l *Link) change(edit func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	edit()
	best := l.current
	if best != nil && best.ctx.Err() != nil {
		best = nil
	}
	for _, m := range l.members {
		if c := m.connection; c != nil && c.ctx.Err() == nil && (best == nil || c.isBetterThan(best)) {
			best = c
		}
	}
	if best != l.current {
		// Calls on a member that has stopped answering move to the new one.
		if old := l.current; old != nil && old.late && best != nil {
			old.end(protocol.Errorf(protocol.ErrUnavailable, "Vice at %s has stopped answering", old.client.Server()))
		}
		if l.current != nil {
			l.endTenure(protocol.Errorf(protocol.ErrUnavailable, "moving to another Vice server"))
		}
		if l.current = best; best != nil {
			l.tenure, l.endTenure = context.WithCancelCause(best.ctx)
			l.config.Logger.Info("connected to Vice", "server", best.client.Server())
		}
	}
	if best != nil && best.isMeasured && best.roundTrip != l.roundTrip {
		l.roundTrip = best.roundTrip
		l.pacer.SetRoundTrip(l.roundTrip)
	}
	l.Changed.Raise()
}

// Security returns how the link's connections are protected.
func (l *Link) Security() rpc.Security { return l.config.Security }

// Estimate returns what the link is known to carry.
func (l *Link) Estimate() traffic.Estimate { return l.pacer.Estimate() }

// IsUp reports whether there is a connection.
func (l *Link) IsUp() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.current != nil
}

// IsLate reports whether the member in use has left a probe unanswered for a while.
func (l *Link) IsLate() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.current != nil && l.current.late && l.current.client.Silence() >= 3*lateAfter
}

// HasAnswered reports whether the group has been heard since the given time, and can commit or
// soon will: one member that has a leader has answered, or else a majority has.
func (l *Link) HasAnswered(since time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	var answered int
	for _, m := range l.members {
		if c := m.connection; c != nil && c.client.Silence() < time.Since(since) {
			if answered++; !c.client.CutOff() {
				return true
			}
		}
	}
	return 2*answered > len(l.members)
}

// Member is a server of the AVSG.
type Member struct {
	Server    string
	RoundTrip time.Duration
	HasQuorum bool
}

// Status is the state of a link.
type Status struct {
	// Server is the member in use. If there is none, Failure says why.
	Server  string
	Failure error
	AVSG    []Member
}

// Status returns the state of the link.
func (l *Link) Status() Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	status := Status{Failure: l.failure()}
	if l.current != nil {
		status.Server = l.current.client.Server()
	}
	for _, m := range l.members {
		if c := m.connection; c != nil {
			status.AVSG = append(status.AVSG, Member{Server: m.server, RoundTrip: c.roundTrip, HasQuorum: !c.client.CutOff()})
		}
	}
	return status
}
