package rpc

import (
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"
)

func TestServerSetsNoUserTimeoutAndStopsDuringAHandshake(t *testing.T) {
	vice, _ := newVice(t)
	options := grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Minute, Timeout: time.Minute})
	server := must(NewServer(vice, plaintext, openGuard(), openGates(), options))
	l, _ := must(Listen("127.0.0.1:0")).(*listener)
	go func() { _ = server.Serve(l) }()
	defer server.Stop()

	connect(t, []string{l.Addr().String()}, plaintext)
	var timeouts []int
	l.mu.Lock()
	for conn := range l.open {
		_ = must(conn.SyscallConn()).Control(func(fd uintptr) {
			timeouts = append(timeouts, must(unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT)))
		})
	}
	l.mu.Unlock()
	if len(timeouts) != 1 || timeouts[0] != 0 {
		t.Errorf("the connections' user timeouts are %v", timeouts)
	}

	silent := must(net.Dial("tcp", l.Addr().String()))
	defer silent.Close()
	must(silent.Read(make([]byte, 1))) // the server has begun its handshake
	began := time.Now()
	if server.Stop(); time.Since(began) > 30*time.Second {
		t.Error("the server waited for the handshake's timeout")
	}
}
