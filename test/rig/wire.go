package rig

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Rates for Link.Shape.
const (
	Kbit = 1000
	Mbit = 1000 * Kbit
)

const (
	minPacket = 1400
	maxPacket = 32 << 10
	// queue is how much may wait for a wire, so that it does not idle while the
	// relay waits for a processor. The rest waits in the senders' sockets.
	queue = 20 * time.Millisecond
)

// wire is one direction of a Link.
type wire struct {
	mu    sync.Mutex
	delay time.Duration
	rate  int64
	// free is when the last byte so far will have left.
	free time.Time
}

func (w *wire) shape(delay time.Duration, rate int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.delay, w.rate = delay, rate
}

func (w *wire) latency() time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.delay
}

// packetSize is about what the wire carries in 5 ms.
func (w *wire) packetSize() int64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.rate == 0 {
		return maxPacket
	}
	return min(max(w.rate/8/200, minPacket), maxPacket)
}

// send takes a packet. It returns when the next may follow, and when this one arrives.
func (w *wire) send(size int) (next, arrival time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if now := time.Now(); w.free.Before(now) {
		w.free = now
	}
	if w.rate > 0 {
		w.free = w.free.Add(time.Duration(int64(size) * 8 * int64(time.Second) / w.rate))
	}
	return w.free.Add(-queue), w.free.Add(w.delay)
}

// ShapedNode is Node behind a link that has its Shape from the start.
func (s *Site) ShapedNode(name string, roundTrip time.Duration, rate int64, flags ...string) *Node {
	s.t.Helper()
	link := NewLink(s.t, s.Address)
	link.Shape(roundTrip, rate)
	return s.NodeBehind(link, name, flags...)
}

// NodeBehind is Node behind a link to the site's Vice, which other nodes may share.
func (s *Site) NodeBehind(link *Link, name string, flags ...string) *Node {
	s.t.Helper()
	n := NewNode(s.t, s.Dir, name, link.Address, flags...)
	n.Link = link
	n.Mount()
	return n
}

// AwaitBytes waits until one of a link's counters has reached bytes.
func AwaitBytes(t testing.TB, count *atomic.Int64, bytes int64) {
	t.Helper()
	Eventually(t, func() error {
		if n := count.Load(); n < bytes {
			return fmt.Errorf("only %d bytes have gone", n)
		}
		return nil
	})
}
