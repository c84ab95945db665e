// Package peers lets the nodes of one site serve each other, so that a chunk
// crosses their uplink once, and a miss can be served while it is down.
//
// Nobody coordinates. A node that wants chunks tells all its neighbours, and each
// answers whether it has them or is fetching them. Of two that ask at one moment,
// the lower in rank fetches. Every chunk is checked against its hash.
//
// A miss waits up to 1 s for a silent peer, once, or 4 s if it dies during a transfer;
// from then on that peer is called in the background. For a chunk that a peer says it is
// fetching, a miss waits 3 s and the hoard a minute. A peer that sends a wrong chunk is
// passed over for 10 minutes.
package peers

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
)

const (
	// greetTimeout is how long a connection may take to name its volume.
	greetTimeout = 5 * time.Second
	// maxGreeting bounds the connections that have yet to.
	maxGreeting = 256
)

// Site is a node's part in its site. It is safe for concurrent use.
type Site struct {
	logger   *slog.Logger
	rank     uint64
	listener net.Listener // nil for a node that only asks
	running  sync.WaitGroup

	mu     sync.Mutex
	groups map[tree.ID]*Group
}

// Listen returns a site that serves neighbours at address, or none if that is empty.
func Listen(address string, logger *slog.Logger) (_ *Site, err error) {
	s := &Site{logger: logger, rank: rand.Uint64(), groups: map[tree.ID]*Group{}}
	if address == "" {
		return s, nil
	}
	if s.listener, err = rpc.Listen(address); err != nil {
		return nil, fmt.Errorf("cannot listen for peers on %q: %w", address, err)
	}
	logger.Info("listening for peers", "address", s.listener.Addr().String())
	s.running.Go(s.accept)
	return s, nil
}

// Close stops listening. The groups must leave by themselves.
func (s *Site) Close() error {
	if s.listener == nil {
		return nil
	}
	defer s.running.Wait()
	return s.listener.Close()
}

func (s *Site) accept() {
	greeting := make(chan struct{}, maxGreeting)
	for {
		conn, err := s.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(100 * time.Millisecond) // descriptors have run out
			continue
		}
		select {
		case greeting <- struct{}{}:
			go func() {
				defer func() { <-greeting }()
				s.route(conn)
			}()
		default:
			_ = conn.Close() // it was never used
		}
	}
}

// route hands a connection to the server of the volume that it names, which has
// that volume's certificate.
func (s *Site) route(conn net.Conn) {
	var volume tree.ID
	_ = conn.SetReadDeadline(time.Now().Add(greetTimeout)) // the read reports a failure
	_, err := io.ReadFull(conn, volume[:])
	s.mu.Lock()
	g := s.groups[volume]
	s.mu.Unlock()
	if err == nil && g != nil {
		select {
		case g.door.conns <- conn:
			return
		case <-g.door.closed:
		}
	}
	_ = conn.Close() // it was never used
}

// door is the net.Listener of one volume's server.
type door struct {
	address net.Addr
	conns   chan net.Conn
	closed  chan struct{}
	close   sync.Once
}

func (d *door) Addr() net.Addr { return d.address }

func (d *door) Accept() (net.Conn, error) {
	select {
	case conn := <-d.conns:
		return conn, nil
	case <-d.closed:
		return nil, net.ErrClosed
	}
}

func (d *door) Close() error {
	d.close.Do(func() { close(d.closed) })
	return nil
}

// serve answers neighbours for g until stop is called.
func (s *Site) serve(g *Group) (stop func()) {
	if s.listener == nil {
		return func() {}
	}
	g.door = &door{address: s.listener.Addr(), conns: make(chan net.Conn), closed: make(chan struct{})}
	server := rpc.NewNeighbourServer(host{g}, g.fence)
	go func() { _ = server.Serve(g.door) }() // it ends with the door
	s.mu.Lock()
	defer s.mu.Unlock()
	s.groups[g.volume] = g
	return func() {
		s.mu.Lock()
		delete(s.groups, g.volume)
		s.mu.Unlock()
		server.Stop()
	}
}
