package rpc

import (
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc/credentials"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

const (
	// maxConnections bounds those of one node to one server.
	maxConnections = 256
	// evictEvery is how often the holder of a connection is looked up among the
	// revocations. Until then its calls are refused, which tells it why.
	evictEvery = 5 * time.Second
)

// door is a server's credentials, which also keep track of who is inside.
type door struct {
	credentials.TransportCredentials
	guard  Guard
	inside tally
}

func (d *door) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn, info, err := d.TransportCredentials.ServerHandshake(raw)
	// Whoever only checks that the port is open, or goes away, has not been refused.
	var broken *net.OpError
	if err != nil && !errors.Is(err, io.EOF) && (!errors.As(err, &broken) || broken.Op == "remote error") {
		d.guard.Refused(raw.RemoteAddr().String(), protocol.Errorf(protocol.ErrCertificate, "%v", err))
	}
	secure, authenticated := conn.(*pki.Conn)
	if !authenticated {
		return conn, info, err
	}
	leave, err := d.inside.enter(secure.Peer, "connections", maxConnections)
	if err != nil {
		d.guard.Refused(raw.RemoteAddr().String(), err)
		return nil, nil, errors.Join(err, secure.Close())
	}
	go func() {
		defer leave()
		d.watch(secure)
	}()
	return secure, info, nil
}

// watch frees all that a revoked holder keeps busy by not reading.
func (d *door) watch(conn *pki.Conn) {
	for ticks := time.Tick(evictEvery); ; {
		select {
		case <-conn.Closed():
			return
		case <-ticks:
			if d.guard.Revoked(conn.Peer) != nil {
				_ = conn.NetConn().Close() // gRPC finds out, and closes conn
			}
		}
	}
}

// tally counts something of each holder. The zero value is ready.
type tally struct {
	mu     sync.Mutex
	counts map[string]int
}

// enter counts one more, unless who is a node or a user that has limit already.
func (t *tally) enter(who pki.Identity, what string, limit int) (leave func(), err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	name := who.String()
	if who.IsLimited() && t.counts[name] >= limit {
		return nil, protocol.Errorf(protocol.ErrDenied, "%s %s has %d %s open, which is the limit", who.Role, name, limit, what)
	}
	if t.counts == nil {
		t.counts = map[string]int{}
	}
	t.counts[name]++
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.counts[name]--; t.counts[name] == 0 {
			delete(t.counts, name)
		}
	}, nil
}
