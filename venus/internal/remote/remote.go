// Package remote runs a volume's calls to Vice, or to the node's neighbours when Vice
// cannot be reached. It ends those calls, and other background work, when the volume closes.
package remote

import (
	"context"
	"errors"
	"sync"

	"golang.org/x/sync/singleflight"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Uplink is a volume's way to Vice.
type Uplink interface {
	// Do runs call against Vice. With no connection it fails at once, and call's
	// context ends when the connection does: both with protocol.ErrUnavailable.
	Do(ctx context.Context, call func(context.Context, protocol.Service) error) error
	IsConnected() bool
	// IsLate reports whether Vice has stopped answering, though it is not yet given up.
	IsLate() bool
}

// Neighbours are the other nodes of a site that have the volume.
type Neighbours interface {
	// Before returns a source that asks vice only for what no neighbour has.
	Before(vice content.Source) content.Source
	// Without runs call with a Vice that cannot be reached, so that only neighbours
	// serve it. If there are none it fails at once.
	Without(ctx context.Context, call func(context.Context, protocol.Service) error) error
	// List returns the entries of a directory as the best informed neighbour has them.
	List(ctx context.Context, dir tree.ID) (protocol.Listing, error)
}

// Caller makes one volume's calls. It is safe for concurrent use.
type Caller struct {
	Uplink Uplink
	// Neighbours may be nil.
	Neighbours Neighbours

	shared singleflight.Group
	// lifetime bounds the work in the background, and working waits for it.
	lifetime context.Context
	end      context.CancelFunc
	working  sync.RWMutex
}

// New returns a Caller that works until it is closed. neighbours may be nil.
func New(uplink Uplink, neighbours Neighbours) *Caller {
	c := &Caller{Uplink: uplink, Neighbours: neighbours}
	c.lifetime, c.end = context.WithCancel(context.Background())
	return c
}

// Lifetime returns a context that Close ends.
func (c *Caller) Lifetime() context.Context { return c.lifetime }

// Close ends the lifetime, and waits for all that runs in WhileOpen.
func (c *Caller) Close() {
	c.end()
	c.working.Lock()
	defer c.working.Unlock()
}

// WhileOpen runs work unless the volume is closed. Closing waits for it, so it must not nest.
func (c *Caller) WhileOpen(work func() error) error {
	c.working.RLock()
	defer c.working.RUnlock()
	if err := c.lifetime.Err(); err != nil {
		return err
	}
	return work()
}

// Call is Ask for as long as the volume is open.
func (c *Caller) Call(ctx context.Context, work func(context.Context, protocol.Service) error) error {
	return c.WhileOpen(func() error { return c.Ask(ctx, work) })
}

// Ask runs work against Vice, or else with the neighbours alone.
func (c *Caller) Ask(ctx context.Context, work func(context.Context, protocol.Service) error) error {
	err := c.Uplink.Do(ctx, work)
	if c.IsUpToNeighbours(ctx, err) {
		if failure := c.Neighbours.Without(ctx, work); !errors.Is(failure, protocol.ErrUnavailable) {
			return failure
		}
	}
	return err
}

// IsUpToNeighbours reports whether a call has failed for want of Vice alone.
func (c *Caller) IsUpToNeighbours(ctx context.Context, failure error) bool {
	return c.Neighbours != nil && errors.Is(failure, protocol.ErrUnavailable) && ctx.Err() == nil
}

// Share makes one call to Vice for all who need key at the same time. The call
// goes on if they give up.
func (c *Caller) Share(ctx context.Context, key string, call func(context.Context, protocol.Service) error) error {
	class := traffic.ClassOf(ctx)
	done := c.shared.DoChan(key, func() (any, error) { return nil, c.Call(traffic.With(c.lifetime, class), call) })
	select {
	case result := <-done:
		return result.Err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Unshare makes the next Share of key start a call of its own.
func (c *Caller) Unshare(key string) { c.shared.Forget(key) }

// IsCutShort reports whether err says only that the call was interrupted, and nothing about what was asked for.
func IsCutShort(ctx context.Context, err error) bool {
	return err != nil && (ctx.Err() != nil || errors.Is(err, protocol.ErrUnavailable))
}
