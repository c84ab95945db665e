package rpc

import (
	"net"
	"sync"
)

// Listen returns a listener for a gRPC server. Closing it also closes its connections, so
// stopping the server waits neither for a handshake nor for a client that does not read.
//
// The connections are not of type *net.TCPConn. gRPC would give those its keepalive
// timeout as TCP_USER_TIMEOUT, and the kernel would then drop a client that reads slowly.
func Listen(address string) (net.Listener, error) {
	inner, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	tcp, _ := inner.(*net.TCPListener)
	return &listener{TCPListener: tcp, open: map[*acceptedConn]struct{}{}}, nil
}

type listener struct {
	*net.TCPListener

	mu sync.Mutex
	// open is nil once the listener has been closed.
	open map[*acceptedConn]struct{}
}

func (l *listener) Accept() (net.Conn, error) {
	tcp, err := l.AcceptTCP()
	if err != nil {
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open == nil {
		_ = tcp.Close() // it was never used
		return nil, net.ErrClosed
	}
	conn := &acceptedConn{tcp, l}
	l.open[conn] = struct{}{}
	return conn, nil
}

func (l *listener) Close() error {
	err := l.TCPListener.Close()
	l.mu.Lock()
	open := l.open
	l.open = nil
	l.mu.Unlock()
	for conn := range open {
		_ = conn.Close() // its user finds out
	}
	return err
}

type acceptedConn struct {
	*net.TCPConn
	listener *listener
}

func (c *acceptedConn) Close() error {
	c.listener.mu.Lock()
	delete(c.listener.open, c)
	c.listener.mu.Unlock()
	return c.TCPConn.Close()
}
