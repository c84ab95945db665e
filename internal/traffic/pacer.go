package traffic

import (
	"cmp"
	"context"
	"net"
	"slices"
	"sync"
	"time"
)

// Direction is Up or Down.
type Direction int

// The directions, as the node sees them.
const (
	Up Direction = iota
	Down

	directions
)

const (
	// weakRoundTrip is the round trip from which a link is weak at any rate.
	weakRoundTrip = time.Second
	// An ample link is nearer and faster than these.
	ampleRoundTrip = 5 * time.Millisecond
	ampleRate      = 40e6 / 8
	// slowestRate is what an unproven link is taken to carry, in bytes a second.
	slowestRate = 64e3 / 8
	// usualShrinkage is the share of their bytes that files are guessed to take on the wire.
	usualShrinkage = 0.4
	// streamWindow is what Vice takes of a request before it has agreed to the rest.
	streamWindow = 64 << 10
)

// Pacer admits the calls to one storage group, and learns from them what the way
// there carries. It is safe for concurrent use.
type Pacer struct {
	limits Limits

	mu                  sync.Mutex
	lanes               [directions]lane
	roundTrip           time.Duration
	progress, connected time.Time
	waiting             []*Call // by class, and then by arrival
	errands             int
}

// NewPacer returns a pacer that knows nothing yet but limits.
func NewPacer(limits Limits) *Pacer {
	return &Pacer{limits: limits, lanes: [directions]lane{newLane(), newLane()}}
}

// Call is a transfer that a Pacer has admitted. End, Fail or Leave must follow.
type Call struct {
	pacer     *Pacer
	direction Direction
	class     Class
	bytes     int64
	admitted  chan struct{}

	started time.Time
	load    int64
	isFresh bool
}

// Begin waits until about bytes may be put on the wire, for the class of ctx.
func (p *Pacer) Begin(ctx context.Context, direction Direction, bytes int64) (*Call, error) {
	c := &Call{pacer: p, direction: direction, class: ClassOf(ctx), bytes: max(bytes, 1), admitted: make(chan struct{})}
	p.mu.Lock()
	at, _ := slices.BinarySearchFunc(p.waiting, c.class+1, func(other *Call, class Class) int { return cmp.Compare(other.class, class) })
	p.waiting = slices.Insert(p.waiting, at, c)
	p.noteErrand(ctx)
	p.admit()
	p.mu.Unlock()
	select {
	case <-c.admitted:
		return c, nil
	case <-ctx.Done():
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if at := slices.Index(p.waiting, c); at >= 0 {
		p.waiting = slices.Delete(p.waiting, at, at+1)
	} else {
		c.leave()
	}
	return nil, ctx.Err()
}

// admit starts the calls that have room. A class has the window to itself but for
// the more urgent ones, so it never waits for a less urgent one to end.
func (p *Pacer) admit() {
	p.waiting = slices.DeleteFunc(p.waiting, func(c *Call) bool {
		l := &p.lanes[c.direction]
		// On a weak link each of the log's answers would queue behind the hoard's chunks.
		if l.load(c.class) >= l.window || c.class == Hoard && (p.errands > 0 || p.isWeak() && p.lanes[Up].load(Log) > 0) {
			return false
		}
		c.started = time.Now()
		l.start(c.class, c.bytes, c.started)
		c.load, c.isFresh = l.load(Hoard), l.isFresh
		close(c.admitted)
		return true
	})
}

func (c *Call) leave() {
	l := &c.pacer.lanes[c.direction]
	l.inFlight[c.class] -= c.bytes
	l.isFresh = false
	c.pacer.admit()
}

// Leave ends a call that says nothing about the link.
func (c *Call) Leave() {
	c.pacer.mu.Lock()
	defer c.pacer.mu.Unlock()
	c.leave()
}

// Fail ends a call that has lost its connection.
func (c *Call) Fail() {
	c.pacer.mu.Lock()
	defer c.pacer.mu.Unlock()
	c.pacer.lanes[c.direction].fail(time.Now())
	c.leave()
}

// End ends a call that has put wire bytes on the wire, for plain bytes of files if
// it carried nothing else, and that has kept Vice busy for service.
func (c *Call) End(wire, plain int64, service time.Duration) {
	p := c.pacer
	p.mu.Lock()
	defer p.mu.Unlock()
	l, latency := &p.lanes[c.direction], time.Since(c.started)
	if p.roundTrip = min(p.roundTrip, max(latency-service, 0)); plain > 0 {
		p.progress = time.Now()
	}
	s := sample{
		// The other calls' sizes were guessed as well as this one's.
		wire: wire, load: max(c.load, l.load(Hoard)) * wire / c.bytes, roundTrip: p.roundTrip,
		latency: latency, overhead: p.roundTrip + service, isFresh: c.isFresh, isLast: l.load(Hoard) == c.bytes, now: time.Now(),
	}
	// A slow link is still busy with the first part when Vice's consent comes.
	if c.direction == Up && wire > streamWindow && latency < s.overhead+3*p.roundTrip {
		s.consent = p.roundTrip
	}
	l.learn(s)
	if plain >= leastSample {
		l.noteShrinkage(float64(wire) / float64(plain))
	}
	c.leave()
}

// Witness says that bytes have come down during a call that was not admitted. So
// the transfers that follow a long listing need not find the window step by step.
func (p *Pacer) Witness(bytes int64, latency time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if l := &p.lanes[Down]; l.load(Hoard) == 0 {
		l.widen(l.ideal(sample{overhead: p.roundTrip, now: time.Now()}, bytes, latency-p.roundTrip))
	}
}

// Connect returns a new connection to the group, under the limits.
func (p *Pacer) Connect(conn net.Conn) net.Conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.connected = time.Now()
	return p.limits.apply(conn)
}

// LastConnected returns when Connect was last called.
func (p *Pacer) LastConnected() time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.connected
}

// LastProgress returns when bytes of files last got through.
func (p *Pacer) LastProgress() time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.progress
}

// SetRoundTrip gives the round-trip time of the connection in use.
func (p *Pacer) SetRoundTrip(roundTrip time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.roundTrip = roundTrip
	p.admit()
}

// Window returns how many bytes of files make a window, and the share of those
// that the wire will see.
func (p *Pacer) Window(direction Direction) (plain int64, shrinkage float64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	l := &p.lanes[direction]
	// A link that has shown some speed soon gets over a wrong guess.
	if shrinkage = l.shrinkage; !l.hasShrunk && l.window > 2*firstWindow {
		shrinkage = usualShrinkage
	}
	return int64(float64(l.window) / shrinkage), shrinkage
}

// IsAmple reports whether the link is so near and fast that processors would be
// the bottleneck if they worked hard to save bytes.
func (p *Pacer) IsAmple(direction Direction) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	rate := p.rate(direction)
	return p.roundTrip < ampleRoundTrip && (rate == 0 || rate > ampleRate)
}

// IsBusy reports whether enough is in flight to keep the link from idling for a while.
func (p *Pacer) IsBusy(direction Direction) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	l := &p.lanes[direction]
	return l.load(Hoard) >= l.window*3/4
}

// Backlog returns how long what is on its way up may keep another call waiting.
func (p *Pacer) Backlog() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	l, rate := &p.lanes[Up], float64(slowestRate)
	if l.isProven {
		rate = p.rate(Up)
	}
	return time.Duration(float64(l.load(Hoard)) / rate * float64(time.Second))
}

// Estimate is what a link is known to carry.
type Estimate struct {
	// Up and Down are in bytes a second, within the limits, and 0 if unknown.
	Up, Down  int64
	RoundTrip time.Duration
	// IsWeak is set below 1 Mbit/s either way, and from a round trip of 1 s.
	IsWeak bool
}

// Estimate returns what the transfers so far have shown.
func (p *Pacer) Estimate() Estimate {
	p.mu.Lock()
	defer p.mu.Unlock()
	return Estimate{Up: int64(p.rate(Up)), Down: int64(p.rate(Down)), RoundTrip: p.roundTrip, IsWeak: p.isWeak()}
}

func (p *Pacer) rate(direction Direction) float64 {
	rate, limit := p.lanes[direction].rate, p.limits.of(direction)
	if limit > 0 && (rate == 0 || rate > limit) {
		return limit
	}
	return rate
}

func (p *Pacer) isWeak() bool {
	for direction := range directions {
		if limit := p.limits.of(direction); p.lanes[direction].isWeak || limit > 0 && limit < weakRate {
			return true
		}
	}
	return p.roundTrip >= weakRoundTrip
}
