package rig

import (
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Link is a node's uplink: a TCP relay on loopback that can fail as networks do.
type Link struct {
	// Address is what the node dials.
	Address string
	// Up and Down count the bytes that have been delivered.
	Up, Down atomic.Int64

	target  string
	running sync.WaitGroup
	delay   atomic.Int64

	mu      sync.Mutex
	changed *sync.Cond
	fault   fault
	conns   map[net.Conn]bool
}

// fault is what is wrong with a link.
type fault struct {
	refuses bool
	// silentUp and silentDown hold bytes back, as if their packets vanished.
	silentUp, silentDown bool
	// after, if not nil, becomes the fault once Up passes afterBytes.
	after      *fault
	afterBytes int64
	// mutesOn, if not nil, silences the replies once it has seen a request that it wants.
	mutesOn func(request []byte) bool
}

// NewLink starts a link to target.
func NewLink(t testing.TB, target string) *Link {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Check(t, err)
	l := &Link{Address: listener.Addr().String(), target: target, conns: map[net.Conn]bool{}}
	l.changed = sync.NewCond(&l.mu)
	l.running.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			l.running.Go(func() { l.relay(near) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		l.Cut()
		l.running.Wait()
	})
	return l
}

func (l *Link) set(f fault, reset bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.fault = f; reset {
		for conn := range l.conns {
			_ = conn.Close()
		}
		clear(l.conns)
	}
	l.changed.Broadcast()
}

// Cut resets the connections, and all new ones.
func (l *Link) Cut() { l.set(fault{refuses: true}, true) }

// Silence makes all packets vanish, with no reset.
func (l *Link) Silence() { l.set(fault{silentUp: true, silentDown: true}, false) }

// SilenceAfter is Silence once bytes more have gone up.
func (l *Link) SilenceAfter(bytes int64) {
	l.set(fault{after: &fault{silentUp: true, silentDown: true}, afterBytes: l.Up.Load() + bytes}, false)
}

// LoseRepliesAfter delivers a request that wanted picks, and no reply from then on.
func (l *Link) LoseRepliesAfter(wanted func(request []byte) bool) {
	l.set(fault{mutesOn: wanted}, false)
}

// SetDelay holds each piece of a reply back for that long.
func (l *Link) SetDelay(delay time.Duration) { l.delay.Store(int64(delay)) }

// IsSilent reports whether packets are vanishing.
func (l *Link) IsSilent() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.fault.silentDown
}

// Restore ends any fault, and delivers what was held back.
func (l *Link) Restore() { l.set(fault{}, false) }

func (l *Link) relay(near net.Conn) {
	defer near.Close()
	far, err := net.Dial("tcp", l.target)
	if err != nil {
		return
	}
	defer far.Close()
	l.mu.Lock()
	refused := l.fault.refuses
	l.conns[near], l.conns[far] = true, true
	l.mu.Unlock()
	if !refused {
		l.running.Go(func() { l.pump(far, near, false) })
		l.pump(near, far, true)
	}
}

func (l *Link) pump(from, to net.Conn, up bool) {
	defer to.Close()
	count := &l.Down
	if up {
		count = &l.Up
	}
	buffer := make([]byte, 32<<10)
	for {
		n, err := from.Read(buffer)
		if !l.admit(from, buffer[:n], up) || err != nil {
			return
		}
		if !up {
			time.Sleep(time.Duration(l.delay.Load()))
		}
		if _, err := to.Write(buffer[:n]); err != nil {
			return
		}
		count.Add(int64(n))
	}
}

// admit waits until data may pass, or reports that its connection was reset.
func (l *Link) admit(from net.Conn, data []byte, up bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.fault.after != nil && l.Up.Load() > l.fault.afterBytes {
		l.fault = *l.fault.after
	}
	if up && l.fault.mutesOn != nil && l.fault.mutesOn(data) {
		l.fault = fault{silentDown: true}
	}
	for l.conns[from] && (up && l.fault.silentUp || !up && l.fault.silentDown) {
		l.changed.Wait()
	}
	return l.conns[from]
}
