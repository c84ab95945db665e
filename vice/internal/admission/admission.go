// Package admission bounds the memory that requests take, however many nodes
// reconnect at once. Requests wait their turn before they are read.
package admission

import (
	"context"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

// Limits are in bytes of requests, but for Waiting.
type Limits struct {
	// Total bounds the requests that are being served.
	Total int64
	// PerClient bounds those of one client that are being served or are in line.
	// A larger request counts as this much towards it.
	PerClient int64
	// Least is what the smallest request counts for.
	Least int64
	// Waiting bounds the number of requests that wait. More are refused.
	Waiting int
}

// Lane admits requests in order of arrival, except that a client's requests
// beyond its share join the line only as its earlier ones end. So one client
// cannot crowd out the others.
type Lane struct {
	limits Limits
	total  *semaphore.Weighted

	mu      sync.Mutex
	clients map[string]*client
	waiting int
}

type client struct {
	share    *semaphore.Weighted
	requests int
}

// NewLane returns an empty lane.
func NewLane(limits Limits) *Lane {
	return &Lane{limits: limits, total: semaphore.NewWeighted(limits.Total), clients: map[string]*client{}}
}

// Enter waits for a request's turn. It is an rpc.Gate.
func (l *Lane) Enter(ctx context.Context, from string, size int64) (leave func(), err error) {
	size = min(max(size, l.limits.Least), l.limits.Total)
	share := min(size, l.limits.PerClient)
	c, err := l.arrive(from)
	if err != nil {
		return nil, err
	}
	if err = c.share.Acquire(ctx, share); err == nil {
		if err = l.total.Acquire(ctx, size); err != nil {
			c.share.Release(share)
		}
	}
	l.mu.Lock()
	l.waiting--
	l.mu.Unlock()
	if err != nil {
		l.depart(from, c)
		return nil, err
	}
	return func() {
		l.total.Release(size)
		c.share.Release(share)
		l.depart(from, c)
	}, nil
}

func (l *Lane) arrive(from string) (*client, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.clients[from]
	// The last quarter of the line is for clients that have no place in it yet.
	if l.waiting >= l.limits.Waiting || c != nil && l.waiting >= l.limits.Waiting*3/4 {
		return nil, protocol.Errorf(protocol.ErrUnavailable, "Vice is busy: %d requests are waiting", l.waiting)
	}
	if c == nil {
		c = &client{share: semaphore.NewWeighted(l.limits.PerClient)}
		l.clients[from] = c
	}
	c.requests++
	l.waiting++
	return c, nil
}

func (l *Lane) depart(from string, c *client) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.requests--; c.requests == 0 {
		delete(l.clients, from)
	}
}
