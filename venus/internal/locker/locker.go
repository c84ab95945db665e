// Package locker makes flock and fcntl locks hold across nodes. Taking a lock brings the node
// up to date, and the next node gets it only once this one's changes have reached Vice.
//
// The locker settles locks among the node's programs itself. While the node has a file's
// delegation and no other node has locks on it, that is all. Otherwise it holds what its
// programs have on the file as one lease at Vice.
//
// A node that is cut off or weak grants locks by itself, unless they are strict. Strict locks
// are always leased, and fail without Vice.
package locker

import (
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/notify"
	"github.com/kubecoda/kubecoda/venus/internal/remote"
	"github.com/kubecoda/kubecoda/venus/internal/sharing"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// Locker holds the locks on one volume. It is safe for concurrent use.
type Locker struct {
	// noting keeps the volume from hearing of an unlock after the lock that followed it.
	noting sync.Mutex

	node   string
	uplink remote.Uplink
	mint   *tree.Mint
	logger *slog.Logger
	volume *volume.Volume
	gate   *sharing.Gate

	// isStrict follows the volume's setting.
	isStrict atomic.Bool

	mu    sync.Mutex
	files map[tree.ID]*file
	// byNode finds the files again whose Nodes have since become other objects, or none.
	byNode  map[volume.Node]*file
	waiters map[*waiter]struct{}
	// writers has when SQLite last began to write each database.
	writers map[delegation.Path]time.Time
}

// file is the locks on one file. The Locker's lock guards its fields.
type file struct {
	// turn is held while a lock is granted.
	turn sync.Mutex
	// asking holds a token while a request for the lease is under way.
	asking chan struct{}
	// released is raised when a program gives up a lock, or a part of one.
	released notify.Signal

	id    tree.ID
	users int
	// nodes are the keys of byNode that lead here.
	nodes []volume.Node

	held table
	// lockedAt is when the latest of held was taken.
	lockedAt time.Time
	// isBlocked is set if another node's lock was in the way of the last attempt.
	isBlocked bool
	// isCovered is set if a delegation covered held when the gate's count of changes was coveredAt.
	isCovered bool
	coveredAt uint64
	// isIndexStale is set on the index of a SQLite log, from the start of a renewal to its end.
	isIndexStale bool
	lease
}

func newFile(id tree.ID) *file { return &file{id: id, asking: make(chan struct{}, 1)} }

// New returns a Locker for the node of that name. It needs Bind before it is used.
func New(node string, uplink remote.Uplink, logger *slog.Logger) *Locker {
	return &Locker{
		node: node, uplink: uplink, mint: tree.NewMint(), logger: logger,
		files: map[tree.ID]*file{}, byNode: map[volume.Node]*file{}, waiters: map[*waiter]struct{}{}, writers: map[delegation.Path]time.Time{},
	}
}

func (l *Locker) edit(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
}

// open returns the locks of the file that node is, whose ID is id. leave must follow.
func (l *Locker) open(node volume.Node, id tree.ID) *file {
	l.mu.Lock()
	defer l.mu.Unlock()
	f := l.byNode[node]
	if f == nil {
		if f = l.files[id]; f == nil {
			f = newFile(id)
			l.files[id] = f
		}
		l.index(f, node)
	}
	f.users++
	return f
}

// index needs l.mu held.
func (l *Locker) index(f *file, node volume.Node) {
	if l.byNode[node] == nil {
		l.byNode[node], f.nodes = f, append(f.nodes, node)
	}
}

// leave ends a use of f.
func (l *Locker) leave(f *file) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if f.users--; f.users > 0 || len(f.held) > 0 || f.isLeased() {
		return
	}
	delete(l.files, f.id)
	for _, node := range f.nodes {
		delete(l.byNode, node)
	}
}

// find returns the files that match. Each must be left.
func (l *Locker) find(matches func(*file) bool) (found []*file) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range l.files {
		if matches(f) {
			f.users++
			found = append(found, f)
		}
	}
	return found
}

// heldThrough returns the locks on the file that node is, if any was taken through that Node.
func (l *Locker) heldThrough(node volume.Node) table {
	l.mu.Lock()
	defer l.mu.Unlock()
	if f := l.byNode[node]; f != nil {
		return f.held
	}
	return nil
}

// IsLocked reports whether programs have any lock on the file that node is.
func (l *Locker) IsLocked(node volume.Node) bool { return len(l.heldThrough(node)) > 0 }

// HasLocks reports whether any lock was taken through a handle of node.
func (l *Locker) HasLocks(node volume.Node, handle uint64) bool {
	return slices.ContainsFunc(l.heldThrough(node), func(held Lock) bool { return held.Handle == handle })
}

// IsExclusive implements sharing.Locks.
func (l *Locker) IsExclusive(node volume.Node) bool {
	return slices.ContainsFunc(l.heldThrough(node), func(held Lock) bool {
		return held.Exclusive && held.Start == WholeFile.Start && held.End >= WholeFile.End
	})
}

// Held implements sharing.Locks.
func (l *Locker) Held() (all []sharing.HeldLock) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range l.files {
		if rights := f.held.rights(); rights != 0 {
			all = append(all, sharing.HeldLock{
				Node: f.held[0].Node, Rights: rights, Since: f.lockedAt, ExcludesWriters: f.held.excludesWriters(), IsBlocked: f.isBlocked,
			})
		}
	}
	return all
}

// IsFenced reports whether programs hold strict locks that may have expired.
func (l *Locker) IsFenced() bool {
	if !l.isStrict.Load() {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range l.files {
		if len(f.held.leased()) > 0 && (f.lost || time.Since(f.confirmed) >= protocol.LeaseTime) {
			return true
		}
	}
	return false
}

// Waits returns the locks of other nodes that programs are waiting for.
func (l *Locker) Waits() (waits []control.Wait) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for w := range l.waiters {
		if w.blocker.isForeign {
			waits = append(waits, control.Wait{Path: sharing.Shown(w.blocker.path), For: "a lock", Node: w.blocker.node, Since: w.since.UTC()})
		}
	}
	slices.SortFunc(waits, func(a, b control.Wait) int { return a.Since.Compare(b.Since) })
	return waits
}
