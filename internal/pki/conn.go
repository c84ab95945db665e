package pki

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"
)

// Conn is a TLS 1.3 connection to a verified peer. It closes itself once the
// peer's certificate has expired, or its CA has left the bundle.
type Conn struct {
	*tls.Conn
	// Peer is who is at the other end.
	Peer Identity

	closed chan struct{}
	close  sync.Once
}

// Client secures a connection that this end has dialled. The peer must have one of roles.
// A host that is a name, and not an IP address, is sent as SNI for the routers on the way.
// The peer's certificate need not have that name.
func (k *Keyring) Client(ctx context.Context, raw net.Conn, host string, roles ...Role) (*Conn, error) {
	return k.handshake(ctx, raw, func(raw net.Conn, config *tls.Config) *tls.Conn {
		config.ServerName = host
		return tls.Client(raw, config)
	}, roles)
}

// Server secures a connection that this end has accepted. The peer must have one of roles.
func (k *Keyring) Server(ctx context.Context, raw net.Conn, roles ...Role) (*Conn, error) {
	return k.handshake(ctx, raw, tls.Server, roles)
}

// handshake closes raw if it fails.
func (k *Keyring) handshake(ctx context.Context, raw net.Conn, end func(net.Conn, *tls.Config) *tls.Conn, roles []Role) (*Conn, error) {
	own, err := k.load(0)
	if err != nil {
		_ = raw.Close() // nothing was sent
		return nil, err
	}
	c := &Conn{closed: make(chan struct{})}
	c.Conn = end(raw, &tls.Config{
		MinVersion:             tls.VersionTLS13,
		NextProtos:             []string{"h2"},
		Certificates:           []tls.Certificate{own.pair},
		ClientAuth:             tls.RequireAnyClientCert,
		SessionTicketsDisabled: true,
		// VerifyConnection checks the chain and the role, instead of a host name.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) (err error) {
			if c.Peer, err = verify(state.PeerCertificates, own.roots); err != nil {
				return fmt.Errorf("its %w", err)
			}
			if !slices.Contains(roles, c.Peer.Role) {
				return fmt.Errorf("its certificate has the role %s, not one of %v", c.Peer.Role, roles)
			}
			return nil
		},
	})
	if err := c.HandshakeContext(ctx); err != nil {
		_ = raw.Close() // it is of no use
		return nil, err
	}
	go c.watch(k, own)
	return c, nil
}

func (c *Conn) watch(k *Keyring, checked *loaded) {
	peer := c.Peer
	for ticks := time.Tick(recheck); ; {
		select {
		case <-c.closed:
			return
		case <-ticks:
		}
		own, err := k.load(recheck / 2)
		if err == nil && (own != checked || time.Now().After(peer.Expires)) {
			peer, err = verify(c.ConnectionState().PeerCertificates, own.roots)
		}
		if checked = own; err != nil {
			_ = c.NetConn().Close() // its users find out
			return
		}
	}
}

// Closed becomes ready once Close has been called.
func (c *Conn) Closed() <-chan struct{} { return c.closed }

// Close implements net.Conn.
func (c *Conn) Close() error {
	c.close.Do(func() { close(c.closed) })
	return c.Conn.Close()
}
