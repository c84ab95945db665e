package rpc

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/grpc/connectivity"
)

// A client from Dial probes its server at every probeInterval, and gives up a connection on
// which nothing has arrived for silentProbes of them. Any byte counts, so a slow link is not
// taken for a dead one. The probes also show Vice that a client that only receives is alive.
const (
	probeInterval = 3 * time.Second
	silentProbes  = 5
)

var errSilent = fmt.Errorf("Vice has not answered for %v", silentProbes*probeInterval) //nolint:staticcheck // Vice is a name

// watch fails the calls on a connection that has gone silent, until the client is closed.
// The next call connects again. It counts probes rather than time, which also passes
// while the process is suspended.
func (c *Client) watch() {
	for silent := 0; c.conn.GetState() != connectivity.Shutdown; {
		before := c.Received()
		ctx, cancel := context.WithTimeout(context.Background(), probeInterval)
		_ = c.Probe(ctx) // only the bytes that arrive matter
		<-ctx.Done()
		cancel()
		if silent++; c.Received() > before {
			silent = 0
		} else if silent == silentProbes {
			c.socket.Load().abandon()
			silent = 0
		}
	}
}

// abandon makes the connection fail with errSilent.
func (c *heardConn) abandon() {
	c.isAbandoned.Store(true)
	_ = c.Close() // it is broken already
}
