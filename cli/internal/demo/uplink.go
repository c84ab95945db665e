package demo

import (
	"context"
	"io"
	"net"
	"sync"
)

// uplink relays the ship's connections to Vice, until it is cut.
type uplink struct {
	listener net.Listener

	mu  sync.Mutex
	up  context.Context
	cut context.CancelFunc
}

func newUplink(server string) (*uplink, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	u := &uplink{listener: listener}
	u.mend()
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			u.mu.Lock()
			go relay(u.up, near, server)
			u.mu.Unlock()
		}
	}()
	return u, nil
}

func relay(up context.Context, near net.Conn, server string) {
	defer near.Close()
	far, err := new(net.Dialer).DialContext(up, "tcp", server)
	if err != nil {
		return
	}
	defer far.Close()
	ctx, done := context.WithCancel(up)
	defer done()
	for _, ends := range [...][2]net.Conn{{near, far}, {far, near}} {
		go func() {
			defer done()
			_, _ = io.Copy(ends[0], ends[1]) // either way the connection is over
		}()
	}
	<-ctx.Done()
}

func (u *uplink) address() string { return u.listener.Addr().String() }

func (u *uplink) mend() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.up, u.cut = context.WithCancel(context.Background())
}

func (u *uplink) close() {
	_ = u.listener.Close() // it is open
	u.cut()
}
