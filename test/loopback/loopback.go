// Package loopback gives tests addresses of their own. On 127.0.0.1, a port that
// one test has let go of may be another's a moment later.
package loopback

import (
	"fmt"
	"math/rand/v2"
	"net"
	"testing"
)

// AnyPort returns port 0 of a loopback address that no other test takes ports
// from. A server that has listened there can stop, and start again on the same port.
func AnyPort() string {
	return fmt.Sprintf("127.%d.%d.%d:0", 128+rand.N(127), rand.N(256), 1+rand.N(254))
}

// Free returns an address at which nothing listens, unless the test does.
func Free(t testing.TB) string {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", AnyPort())
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	return listener.Addr().String()
}
