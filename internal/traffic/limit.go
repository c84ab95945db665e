package traffic

import (
	"fmt"
	"net"
	"time"

	"golang.org/x/time/rate"
)

// MinLimit is the lowest limit, in bytes a second. Below it a node could not
// even connect in time.
const MinLimit = 4000

// Limits bound the bytes a second of all a node's connections together. The zero
// Limits sets none.
type Limits struct{ limiters [directions]*rate.Limiter }

// NewLimits returns the limits up and down, where 0 means none.
func NewLimits(up, down int64) (limits Limits, err error) {
	for direction, limit := range [directions]int64{Up: up, Down: down} {
		if limit == 0 {
			continue
		}
		if limit < MinLimit {
			return limits, fmt.Errorf("%d bytes a second are too low a limit: give %d or more, or 0 for none", limit, MinLimit)
		}
		// Bursts make up for a late wake-up, and keep each wait short.
		limits.limiters[direction] = rate.NewLimiter(rate.Limit(limit), int(min(max(limit/20, 1000), 1<<30)))
	}
	return limits, nil
}

// of returns a limit in bytes a second, or 0.
func (l Limits) of(direction Direction) float64 {
	if l.limiters[direction] == nil {
		return 0
	}
	return float64(l.limiters[direction].Limit())
}

func (l Limits) apply(conn net.Conn) net.Conn {
	if l == (Limits{}) {
		return conn
	}
	return limitedConn{conn, l.limiters[Up], l.limiters[Down]}
}

type limitedConn struct {
	net.Conn
	up, down *rate.Limiter
}

func pay(limiter *rate.Limiter, bytes int) { time.Sleep(limiter.ReserveN(time.Now(), bytes).Delay()) }

func (c limitedConn) Read(p []byte) (int, error) {
	if c.down == nil {
		return c.Conn.Read(p)
	}
	n, err := c.Conn.Read(p[:min(len(p), c.down.Burst())])
	pay(c.down, n)
	return n, err
}

func (c limitedConn) Write(p []byte) (written int, err error) {
	if c.up == nil {
		return c.Conn.Write(p)
	}
	for written < len(p) && err == nil {
		n := min(len(p)-written, c.up.Burst())
		pay(c.up, n)
		n, err = c.Conn.Write(p[written : written+n])
		written += n
	}
	return written, err
}
