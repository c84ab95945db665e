package rig

import (
	"io"
	"net"
	"testing"
	"time"
)

// echoLink returns a link to a server that sends back what it gets.
func echoLink(t *testing.T) *Link {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer conn.Close()
				_, _ = io.Copy(conn, conn) // until the link closes it
			}()
		}
	}()
	return NewLink(t, listener.Addr().String())
}

func echo(t *testing.T, l *Link, text string) (net.Conn, time.Duration) {
	started := time.Now()
	conn, err := net.Dial("tcp", l.Address)
	Check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	_, err = io.WriteString(conn, text)
	Check(t, err)
	back := make([]byte, len(text))
	if _, err := io.ReadFull(conn, back); err != nil || string(back) != text {
		t.Fatalf("other bytes came back: %v", err)
	}
	return conn, time.Since(started)
}

func TestLinkDelaysLimitsAndCounts(t *testing.T) {
	l := echoLink(t)
	l.Shape(50*time.Millisecond, 8*Mbit)
	// The handshake, the round trip, and 100 ms at that rate.
	if _, took := echo(t, l, Noise(1, 100_000)); took < 200*time.Millisecond {
		t.Errorf("the echo took only %s", took)
	}
	if up, down := l.Up.Load(), l.Down.Load(); up != 100_000 || down != 100_000 {
		t.Errorf("the link counts %d bytes up and %d down", up, down)
	}
}

func TestResetEndsConnectionsAndTakesNewOnes(t *testing.T) {
	l := echoLink(t)
	for _, reset := range []func(){l.Reset, func() { l.Flap(time.Millisecond) }} {
		conn, _ := echo(t, l, "before")
		reset()
		if _, err := conn.Read(make([]byte, 1)); err == nil {
			t.Error("the connection lives")
		}
	}
}
