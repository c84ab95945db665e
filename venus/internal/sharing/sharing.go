// Package sharing has connected nodes take turns, so that they share a volume as programs
// share one disk.
//
// Each call that changes something first passes the Gate. That finds the paths which the call
// needs, has package holder get their delegations, and brings open files up to the version
// that the last holder has left. A node that is cut off or weak passes at once.
package sharing

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/holder"
	"github.com/kubecoda/kubecoda/venus/internal/remote"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// Uplink is the volume's way to Vice.
type Uplink interface {
	holder.Uplink
	remote.Uplink
}

// HeldLock is what programs hold on one file.
type HeldLock struct {
	Node volume.Node
	// Rights are what a delegation must have for the node to grant the locks itself.
	Rights delegation.Rights
	// Since is when the latest of them was taken.
	Since time.Time
	// ExcludesWriters is set if the file is the main file of a SQLite database, and the locks
	// keep all other connections from writing any of its files.
	ExcludesWriters bool
	// IsBlocked is set if another node's lock was in the way of the last attempt to take a further one.
	IsBlocked bool
}

// Locks are the locks that programs hold.
type Locks interface {
	Held() []HeldLock
	// IsExclusive reports whether a program has locked all of a file for itself.
	IsExclusive(node volume.Node) bool
	// Lease has Vice know the locks on a file.
	Lease(ctx context.Context, node volume.Node) error
}

// Config is what a Gate works with.
type Config struct {
	// Node is the name of this machine.
	Node   string
	Volume *volume.Volume
	Uplink Uplink
	Locks  Locks
	Logger *slog.Logger
}

// Gate is that of one volume. It is safe for concurrent use.
type Gate struct {
	Holder *holder.Holder

	config Config
	volume *volume.Volume
	// entering counts the calls that are at the gate, other than those for locks.
	entering atomic.Int64
	// mappedWrites counts the writes that have come from mappings.
	mappedWrites atomic.Uint64
	// moves counts the calls that have changed the paths of objects.
	moves     atomic.Uint64
	displaced displaced
	// dirMovedAt is when the kernel last had to forget the old place of a directory, or nil.
	dirMovedAt atomic.Pointer[time.Time]
	// renewals rises when a renewal of open files begins, and again when it ends, so it is odd
	// during one. settled is what it was when the kernel last had heard of them all.
	renewals, settled atomic.Uint64
	// catchUps counts the times that the node has caught up with an earlier holder, and
	// settledCatchUps those that the kernel has heard of.
	catchUps, settledCatchUps atomic.Uint64
	// renewing lets one renewal run at a time.
	renewing chan struct{}
	// renewedAt is the stamp at which a lock has last renewed the files that are open for writing.
	renewedAt atomic.Uint64

	mu sync.Mutex
	// writable has the files that are up to date, each with the scope that its last write had. It
	// holds while the sum of grants and moves is writableAt.
	writable   map[volume.Node]delegation.Scope
	writableAt uint64
	// merged has the files that the node has appended to while others may have too.
	merged map[tree.ID]bool
}

// New returns the Gate of a volume. Run makes it work.
func New(config Config) *Gate {
	g := &Gate{config: config, volume: config.Volume, renewing: make(chan struct{}, 1), merged: map[tree.ID]bool{}}
	g.volume.OnDisplaced(g.noteDisplaced)
	g.renewals.Store(2) // the last process may have left one that the kernel has not heard of
	g.Holder = holder.New(holder.Config{ID: config.Volume.ID(), Node: config.Node, Uplink: config.Uplink, Volume: handOver{g}, Logger: config.Logger})
	return g
}

// Run works until ctx ends.
func (g *Gate) Run(ctx context.Context) {
	var holding sync.WaitGroup
	defer holding.Wait()
	holding.Go(func() { g.Holder.Run(ctx) })
	for {
		learnt := g.volume.Follower.RemoteChanged.Next()
		g.leaveRemoved()
		select {
		case <-learnt:
		case <-ctx.Done():
			return
		}
	}
}

// Call runs work against Vice for a program. It fails with ErrUnavailable where the program is
// to go on without Vice.
func (g *Gate) Call(ctx context.Context, work func(context.Context, protocol.Service) error) error {
	return g.Holder.Bounded(ctx, func(ctx context.Context) error { return g.config.Uplink.Do(ctx, work) })
}

// Waits returns the delegations that calls are waiting for.
func (g *Gate) Waits() (waits []control.Wait) {
	for _, w := range g.Holder.Waits() {
		what := "the right to write"
		if delegation.Lock.Has(w.Need.Rights) {
			what = "the right to lock"
		}
		waits = append(waits, control.Wait{Path: Shown(w.Need.Path), For: what, Node: w.Node, Since: w.Since.UTC()})
	}
	return waits
}
