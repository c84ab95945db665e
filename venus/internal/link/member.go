package link

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

// A member is judged by silence, not by slow answers: any byte is a sign of life.
const (
	// With an answer awaited, the member in use is probed after this much
	// silence. The others are after standbyProbeAfter, which Vice's pings prevent.
	busyProbeAfter    = time.Second
	standbyProbeAfter = 40 * time.Second
	// measureEvery is how often a member is probed for its round trip alone.
	measureEvery = 5 * time.Minute
	// nudgeEvery is how often Vice hears from a node that only receives. Its pings
	// would queue behind what it sends, so it would give the node up.
	nudgeEvery = 15 * time.Second
	// lateAfter is the wait for a probe after which another member is preferred.
	lateAfter = time.Second

	checkEvery = 100 * time.Millisecond
	// redialGrace is how long calls wait for a connection that was reset, besides its round trips.
	redialGrace = time.Second
	firstRedial = 50 * time.Millisecond
	lastRedial  = 2 * time.Second
)

// pulseEvery is how often the member in use gives a sign of life unasked.
func (l *Link) pulseEvery() time.Duration { return l.config.DeadAfter / 2 }

// probeAfter is the silence after which the member in use is probed.
func (l *Link) probeAfter() time.Duration { return l.config.DeadAfter * 5 / 9 }

// probeTime is the least that a probe gets. A member is dead after that, and
// DeadAfter of silence.
func (l *Link) probeTime() time.Duration { return l.config.DeadAfter - l.probeAfter() - 2*checkEvery }

// member is one server. The link's lock guards the fields that change.
type member struct {
	link   *Link
	server string
	poked  chan struct{}

	connection *connection
	failure    error
	// undecided is set while a connection is likely to come at once.
	undecided bool
}

type connection struct {
	client *rpc.Client
	// ctx ends when the connection does, and its cause says why.
	ctx context.Context
	end context.CancelCauseFunc

	roundTrip  time.Duration
	isMeasured bool
	// doubted is set from a failed call until the next probe's answer, and late
	// while a probe is overdue.
	doubted, late bool
}

func (c *connection) isBetterThan(other *connection) bool {
	switch {
	case c.late || other.late:
		return !c.late && c.client.Silence() < lateAfter
	case c.client.CutOff() != other.client.CutOff():
		return other.client.CutOff()
	case c.client.Revision() != other.client.Revision(): // an older member may take no batches
		return c.client.Revision() > other.client.Revision()
	default: // by a margin, so that the choice does not flap
		return 3*c.roundTrip+30*time.Millisecond < 2*other.roundTrip
	}
}

func (m *member) poke() {
	select {
	case m.poked <- struct{}{}:
	default:
	}
}

func (m *member) run(ctx context.Context) {
	l := m.link
	defer l.change(func() { m.undecided = false })
	for delay := time.Duration(0); ctx.Err() == nil; delay = min(max(2*delay, firstRedial), lastRedial) {
		select {
		case <-time.After(delay/2 + rand.N(delay+1)):
		case <-m.poked:
		case <-ctx.Done():
		}
		client, err := rpc.DialPaced(ctx, []string{m.server}, l.config.Security, l.pacer, &l.partials)
		if err != nil {
			l.change(func() { m.failure, m.undecided = err, false })
			continue
		}
		started := time.Now()
		m.serve(ctx, client)
		if time.Since(started) > lastRedial || l.LastProgress().After(started) {
			delay = 0
		}
	}
}

var errSilent = errors.New("no answer")

// serve offers a connection to the link for as long as it lives.
func (m *member) serve(ctx context.Context, client *rpc.Client) {
	l := m.link
	connectionCtx, end := context.WithCancelCause(context.Background())
	c := &connection{client: client, ctx: connectionCtx, end: end, roundTrip: rpc.DialTimeout}
	l.change(func() { m.connection, m.failure, m.undecided = c, nil, false })

	l.stopped.Go(func() { m.listen(c) })
	l.stopped.Go(c.nudge)
	err := m.watch(ctx, c)

	lost := protocol.Errorf(protocol.ErrUnavailable, "lost Vice at %s (%v)", m.server, err)
	if ctx.Err() == nil {
		l.config.Logger.Warn("lost a Vice server", "server", m.server, "error", err)
	}
	wasReset := !errors.Is(err, errSilent) && ctx.Err() == nil
	l.change(func() {
		end(lost)
		m.connection, m.failure, m.undecided = nil, lost, wasReset
	})
	time.AfterFunc(redialGrace+min(4*c.roundTrip, l.config.DeadAfter*2/3), func() { l.change(func() { m.undecided = false }) })
	_ = client.Close() // it is broken already
}

// listen has the member send pulses whenever c is the connection in use.
func (m *member) listen(c *connection) {
	l := m.link
	for c.ctx.Err() == nil {
		changed := l.Changed.Next()
		l.mu.Lock()
		isCurrent, tenure := c == l.current, l.tenure
		l.mu.Unlock()
		if isCurrent {
			cutOff := c.client.CutOff()
			_ = c.client.Pulse(tenure, l.pulseEvery(), func() { // the probe finds out what is wrong
				if was := cutOff; was != c.client.CutOff() {
					l.change(func() { cutOff = !was })
				}
			})
			m.poke()
			select {
			case <-tenure.Done():
			case <-time.After(lastRedial):
			}
			continue
		}
		select {
		case <-changed:
		case <-c.ctx.Done():
		}
	}
}

// nudge sends something now and then while more than pulses arrive.
func (c *connection) nudge() {
	const pulses = 4 << 10
	for before := int64(0); ; {
		select {
		case <-time.After(nudgeEvery):
		case <-c.ctx.Done():
			return
		}
		received := c.client.Received()
		if received-before > pulses {
			ctx, cancel := context.WithTimeout(c.ctx, lateAfter)
			_ = c.client.Probe(ctx) // only the request matters
			cancel()
		}
		before = received
	}
}

// watch probes a connection until it is dead.
func (m *member) watch(ctx context.Context, c *connection) error {
	ticker := time.NewTicker(checkEvery)
	defer ticker.Stop()
	for isFirst := true; ; isFirst = false {
		if err := m.probe(ctx, c, ticker.C); err != nil {
			return err
		}
		// One slow answer does not make a slow link.
		for due, probed := isFirst && c.roundTrip > lateAfter/2, time.Now(); !due; {
			select {
			case <-ticker.C:
				due = c.client.Silence() >= m.patience(c) || time.Since(probed) >= measureEvery
			case <-m.poked:
				due = true
			case <-c.ctx.Done():
				return errSilent
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
}

// patience is the silence after which c is probed.
func (m *member) patience(c *connection) time.Duration {
	l := m.link
	busy := len(l.members) > 1 && l.config.IsBusy()
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case c != l.current && !c.client.CutOff():
		return standbyProbeAfter
	case c == l.current && (busy || l.waiting.Load() > 0):
		return min(busyProbeAfter, l.probeAfter())
	default:
		return l.probeAfter()
	}
}

// probe returns when the member has answered, or is dead.
func (m *member) probe(ctx context.Context, c *connection, ticks <-chan time.Time) error {
	l := m.link
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answered := make(chan error, 1)
	sent, backlog := time.Now(), l.pacer.Backlog()
	go func() { answered <- c.client.Probe(ctx) }()
	for late := false; ; {
		select {
		case err := <-answered:
			if err == nil {
				l.change(func() {
					// Queues only ever add to a sample, so a low one counts at once.
					sample := time.Since(sent)
					if c.doubted, c.late = false, false; backlog == 0 || sample < c.roundTrip {
						c.roundTrip, c.isMeasured = min(sample, (7*c.roundTrip+sample)/8), true
					}
				})
			}
			return err
		case <-c.ctx.Done():
			return errSilent
		case <-ticks:
		}
		silence := c.client.Silence()
		unanswered := min(silence, time.Since(sent))
		if silence >= l.config.DeadAfter-checkEvery && unanswered >= l.probeTime() {
			return errSilent
		}
		if !late && unanswered >= lateAfter+2*min(c.roundTrip, lateAfter)+backlog {
			late = true
			m.pokeOthers()
			l.change(func() { c.late = true })
		}
	}
}

func (m *member) pokeOthers() {
	for _, other := range m.link.members {
		if other != m {
			other.poke()
		}
	}
}
