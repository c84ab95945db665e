package rig

import (
	"bytes"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Link is a node's uplink: a TCP relay on loopback that can be slow, and can fail
// as networks do. All its connections share it.
type Link struct {
	// Address is what the node dials.
	Address string
	// Up and Down count the bytes of TCP payload that have been put on the wire,
	// also those that a reset then kept from arriving.
	Up, Down atomic.Int64
	// Packets counts the pieces in which they came, either way.
	Packets atomic.Int64

	target  string
	running sync.WaitGroup
	// upward and downward are the two directions.
	upward, downward wire

	mu      sync.Mutex
	changed *sync.Cond
	fault   fault
	conns   map[net.Conn]bool
	// flapping ends the resets that Flap has started.
	flapping chan struct{}
	// resetEvery, if not 0, resets the connections whenever Bytes passes nextReset.
	resetEvery, nextReset int64
	// recording, if not nil, gets all that goes up.
	recording *bytes.Buffer
}

// fault is what is wrong with a link.
type fault struct {
	refuses bool
	// silentUp and silentDown hold bytes back, as if their packets vanished.
	silentUp, silentDown bool
	// after, if not nil, becomes the fault once counter passes afterBytes.
	after      *fault
	counter    *atomic.Int64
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
		l.Flap(0)
		l.Cut()
		l.running.Wait()
	})
	return l
}

func (l *Link) set(f fault, reset bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.fault = f; reset {
		l.closeAll()
	}
	l.changed.Broadcast()
}

func (l *Link) closeAll() {
	for conn := range l.conns {
		_ = conn.Close()
	}
	clear(l.conns)
}

// Reset resets the connections, with all that is on its way. New ones work.
func (l *Link) Reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closeAll()
	l.changed.Broadcast()
}

// Flap calls Reset at every interval from now on. An interval of 0 ends that.
func (l *Link) Flap(interval time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.flapping != nil {
		close(l.flapping)
	}
	stop := make(chan struct{})
	l.flapping = stop
	if interval == 0 {
		return
	}
	l.running.Go(func() {
		for ticks := time.Tick(interval); ; l.Reset() {
			select {
			case <-ticks:
			case <-stop:
				return
			}
		}
	})
}

// FlapByBytes is Flap by the bytes that go either way, so a busy machine gets no
// more resets than an idle one.
func (l *Link) FlapByBytes(bytes int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.resetEvery, l.nextReset = bytes, l.Bytes()+bytes
}

// Requests returns all that goes up while work runs.
func (l *Link) Requests(work func()) []byte {
	record := func(to *bytes.Buffer) {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.recording = to
	}
	var requests bytes.Buffer
	record(&requests)
	work()
	record(nil)
	return requests.Bytes()
}

// Shape gives the link a round-trip time, and a rate in bits a second each way.
// A rate of 0 sets no limit. A new connection takes one round trip to open.
func (l *Link) Shape(roundTrip time.Duration, rate int64) {
	l.upward.shape(roundTrip/2, rate)
	l.downward.shape(roundTrip/2, rate)
}

// Bytes returns the sum of Up and Down.
func (l *Link) Bytes() int64 { return l.Up.Load() + l.Down.Load() }

// Cost returns the bytes that go either way while work runs.
func (l *Link) Cost(work func()) int64 {
	before := l.Bytes()
	work()
	return l.Bytes() - before
}

// Cut resets the connections, and all new ones.
func (l *Link) Cut() { l.set(fault{refuses: true}, true) }

// Silence makes all packets vanish, with no reset.
func (l *Link) Silence() { l.set(fault{silentUp: true, silentDown: true}, false) }

// SilenceAfter is Silence once bytes more have gone up.
func (l *Link) SilenceAfter(bytes int64) { l.SilenceAt(&l.Up, l.Up.Load()+bytes) }

// SilenceAt is Silence once counter, which is Up or Down, has passed bytes.
func (l *Link) SilenceAt(counter *atomic.Int64, bytes int64) {
	l.set(fault{after: &fault{silentUp: true, silentDown: true}, counter: counter, afterBytes: bytes}, false)
}

// LoseRepliesAfter delivers a request that wanted picks, and no reply from then on.
func (l *Link) LoseRepliesAfter(wanted func(request []byte) bool) {
	l.set(fault{mutesOn: wanted}, false)
}

// SetDelay holds replies back for that long.
func (l *Link) SetDelay(delay time.Duration) { l.downward.shape(delay, 0) }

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
		time.Sleep(2 * l.upward.latency()) // the handshake
		l.running.Go(func() { l.pump(far, near, false) })
		l.pump(near, far, true)
	}
}

// packet is bytes on their way.
type packet struct {
	data    []byte
	arrival time.Time
}

func (l *Link) pump(from, to net.Conn, up bool) {
	way, count := &l.downward, &l.Down
	if up {
		way, count = &l.upward, &l.Up
	}
	travelling := make(chan packet, 4096)
	var delivering sync.WaitGroup
	defer delivering.Wait()
	defer close(travelling)
	delivering.Go(func() {
		defer to.Close()
		for p := range travelling {
			time.Sleep(time.Until(p.arrival))
			if _, err := to.Write(p.data); err != nil {
				_ = from.Close() // which ends the loop below
			}
		}
	})
	buffer := make([]byte, maxPacket)
	for {
		n, err := from.Read(buffer[:way.packetSize()])
		if !l.admit(from, buffer[:n], up) || err != nil {
			return
		}
		count.Add(int64(n))
		l.Packets.Add(1)
		next, arrival := way.send(n)
		travelling <- packet{bytes.Clone(buffer[:n]), arrival}
		time.Sleep(time.Until(next))
	}
}

// admit waits until data may pass, or reports that its connection was reset.
func (l *Link) admit(from net.Conn, data []byte, up bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.fault.after != nil && l.fault.counter.Load() > l.fault.afterBytes {
		l.fault = *l.fault.after
	}
	if l.resetEvery > 0 && l.Bytes() > l.nextReset {
		l.nextReset += l.resetEvery
		l.closeAll()
	}
	if up && l.recording != nil {
		l.recording.Write(data)
	}
	if up && l.fault.mutesOn != nil && l.fault.mutesOn(data) {
		l.fault = fault{silentDown: true}
	}
	for l.conns[from] && (up && l.fault.silentUp || !up && l.fault.silentDown) {
		l.changed.Wait()
	}
	return l.conns[from]
}
