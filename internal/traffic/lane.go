package traffic

import (
	"slices"
	"time"
)

const (
	firstWindow = 64 << 10
	minWindow   = 32 << 10
	maxWindow   = 8 << 20
	// The window goes by recentCalls, and is at most mostGrowth times their bytes.
	recentCalls = 16
	mostGrowth  = 16
	// leastLatency is what a call may always take before the window shrinks.
	leastLatency = 250 * time.Millisecond

	// For shakyFor after a reset the window has little slack, since the next one loses it.
	shakyFor = 30 * time.Second

	// A direction is weak once weakAfter of transfers have all been below weakRate.
	// It stays so until one is above strongRate.
	weakRate   = 1e6 / 8
	strongRate = 1.5e6 / 8
	weakAfter  = 1500 * time.Millisecond
	// leastSample is the size below which a call's time says nothing about the rate.
	leastSample = 4 << 10
	// leastSpan is the shortest part of a steady flow from which the rate is taken.
	leastSpan = time.Second
)

// lane is what is known of one direction. It has no clock of its own.
type lane struct {
	inFlight [classes]int64
	// window is how much to have in flight: enough to fill the link, and so little
	// that an urgent call does not queue for long, nor a reset lose much.
	window int64
	// rate is in bytes a second, and 0 if unknown. It is proven from a call that
	// succeeds until one that fails.
	rate     float64
	isProven bool
	// recent are the latest calls that have succeeded, oldest first.
	recent []past
	// shrinkage is the share of their bytes that chunks take on the wire. It is 1 until hasShrunk.
	shrinkage float64
	hasShrunk bool
	slowFor   time.Duration
	isWeak    bool
	// isFresh is set from an idle moment until the next call ends.
	isFresh bool
	// arrived counts the bytes that have arrived since a time, at which the lane may have been idle.
	arrived int64
	since   time.Time
	wasIdle bool
	// measured is when the rate was last taken, and failed when a call was last cut off.
	measured, failed time.Time
}

type past struct {
	started time.Time
	wire    int64
}

func newLane() lane { return lane{window: firstWindow, shrinkage: 1} }

// load returns the bytes in flight of class and of the more urgent ones.
func (l *lane) load(class Class) (bytes int64) {
	for _, n := range l.inFlight[:class+1] {
		bytes += n
	}
	return bytes
}

// sample is a call that has succeeded.
type sample struct {
	// wire is its own size, and load that of all that shared the link with it.
	wire, load int64
	// overhead is how much of latency it would have taken on an endless link, besides
	// the wait for Vice's consent.
	latency, overhead, consent, roundTrip time.Duration
	// isFresh is set if it was in the first flight after an idle moment, and isLast if it leaves the lane idle.
	isFresh, isLast bool
	now             time.Time
}

// start takes in a call of a class.
func (l *lane) start(class Class, bytes int64, now time.Time) {
	if l.load(Hoard) == 0 {
		l.isFresh, l.wasIdle, l.since, l.arrived = true, true, now, 0
	}
	l.inFlight[class] += bytes
}

func (l *lane) learn(s sample) {
	l.recent = append(l.recent[max(0, len(l.recent)+1-recentCalls):], past{s.now.Add(-s.latency), s.wire})
	slices.SortFunc(l.recent, func(a, b past) int { return a.started.Compare(b.started) })
	// In a steady flow the load takes the whole latency to pass; a first flight
	// also waits out the overhead.
	spent := s.latency
	if s.isFresh {
		spent -= s.overhead
	}
	proven := l.proven(s)
	if ideal := max(l.ideal(s, s.load, spent), proven); s.latency > l.target(s) && ideal < l.window {
		weight := min(1, 2*float64(s.wire)/float64(l.window))
		l.window = max(l.window+int64(float64(ideal-l.window)*weight), minWindow)
	} else {
		l.widen(proven)
	}
	l.measure(s)
}

func (l *lane) widen(to int64) { l.window = min(max(l.window, to), maxWindow) }

// proven is the window for the highest rate that the recent calls prove: those that
// started after any moment have all crossed the link since then, less a round trip.
// To go by what is in flight instead would count the calls that a wider window has
// just let in, and widen it again for those.
func (l *lane) proven(s sample) (window int64) {
	var bytes int64
	for _, call := range slices.Backward(l.recent) {
		bytes += call.wire
		window = max(window, l.ideal(s, bytes, s.now.Sub(call.started)-s.roundTrip))
	}
	return window
}

func (l *lane) isShaky(now time.Time) bool { return now.Sub(l.failed) < shakyFor }

// target is the latency at which the link is full and has a short queue.
func (l *lane) target(s sample) time.Duration {
	if l.isShaky(s.now) {
		return s.overhead*5/4 + s.consent + 40*time.Millisecond
	}
	return max((s.overhead+s.consent)*3/2+50*time.Millisecond, leastLatency)
}

// ideal is the window for a link that carries bytes in the time spent.
func (l *lane) ideal(s sample, bytes int64, spent time.Duration) int64 {
	return int64(float64(bytes) * min(l.target(s).Seconds()/max(spent, time.Microsecond).Seconds(), mostGrowth))
}

func (l *lane) noteShrinkage(share float64) {
	if share = min(max(share, 1.0/8), 1); l.hasShrunk {
		share = (l.shrinkage + share) / 2
	}
	l.shrinkage, l.hasShrunk = share, true
}

// measure takes the rate from all that has arrived since the lane was idle. Calls
// end in bunches, so in a steady flow it starts anew only after several latencies.
func (l *lane) measure(s sample) {
	l.arrived += s.wire
	span := s.now.Sub(l.since)
	isLong := span >= max(leastSpan, 3*s.latency)
	if !s.isLast && !isLong && (l.isProven || span < leastSpan) {
		return
	}
	bytes, fresh := l.arrived, min(span, s.now.Sub(l.measured))
	if l.measured = s.now; l.wasIdle {
		span = max(span-s.overhead-s.consent, span/8)
	} else {
		span = max(span, s.latency)
	}
	if isLong {
		l.since, l.arrived, l.wasIdle = s.now, 0, false
	}
	// Calls that have not queued only show what the link can do at the least.
	rate, hasQueued := float64(bytes)/max(span, time.Microsecond).Seconds(), s.latency > (s.overhead+s.consent)*5/4+10*time.Millisecond
	if bytes < leastSample || rate < l.rate && !hasQueued {
		return
	}
	weight := min(0.7, float64(bytes)/float64(l.window))
	if !l.isProven {
		weight = 1
	}
	l.rate, l.isProven = l.rate+(rate-l.rate)*weight, true
	if rate >= weakRate {
		l.slowFor, l.isWeak = 0, l.isWeak && l.rate < strongRate
	} else if hasQueued {
		l.slowFor += min(span, fresh)
		l.isWeak = l.isWeak || l.slowFor >= weakAfter && l.rate < weakRate
	}
}

// fail takes in that a call was cut off. The next connection may be another link.
func (l *lane) fail(now time.Time) {
	l.window, l.isProven, l.failed, l.recent = min(l.window, firstWindow), false, now, nil
}
