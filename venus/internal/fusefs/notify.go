package fusefs

import (
	"context"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kubecoda/kubecoda/venus/internal/signal"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// notifier tells the kernel what to forget. It has a goroutine of its own
// because the kernel takes locks for that which it holds during requests.
type notifier struct {
	changed signal.Signal

	mu           sync.Mutex
	queue        []volume.Invalidation
	queued, sent uint64
	stopped      bool
}

// Invalidate implements volume.Kernel.
func (n *notifier) Invalidate(invalidation volume.Invalidation) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.queue = append(n.queue, invalidation)
	n.queued++
	n.changed.Raise()
}

// Settle implements volume.Kernel.
func (n *notifier) Settle(ctx context.Context) error {
	n.mu.Lock()
	target := n.queued
	n.mu.Unlock()
	for {
		changed := n.changed.Next()
		n.mu.Lock()
		done := n.sent >= target || n.stopped
		n.mu.Unlock()
		if done {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (n *notifier) run(ctx context.Context, server *fuse.Server) {
	for {
		changed := n.changed.Next()
		n.mu.Lock()
		queue, queued := n.queue, n.queued
		n.queue, n.stopped = nil, ctx.Err() != nil
		n.mu.Unlock()
		if ctx.Err() != nil {
			n.changed.Raise()
			return
		}
		if len(queue) == 0 {
			select {
			case <-changed:
			case <-ctx.Done():
			}
			continue
		}
		for _, invalidation := range queue {
			send(server, invalidation)
		}
		n.mu.Lock()
		n.sent = queued
		n.mu.Unlock()
		n.changed.Raise()
	}
}

// send ignores most failures: they mean that the kernel had nothing to forget.
//
// An answer given before the change may still be on its way into the kernel. It
// travels under its directory's lock, which forgetting any name there also takes.
// So names go first, and a Node that the kernel does not know yet is tried again
// after such a name.
func send(server *fuse.Server, invalidation volume.Invalidation) {
	const attributesOnly, pagesToo = -1, 0
	fenced := map[volume.Node]bool{}
	for _, name := range invalidation.Names {
		server.EntryNotify(uint64(name.Dir), name.Name)
		fenced[name.Dir] = true
	}
	for dir := range fenced {
		server.InodeNotify(uint64(dir), pagesToo, 0)
	}
	for _, node := range invalidation.Pages {
		server.InodeNotify(uint64(node), pagesToo, 0)
	}
	for _, placed := range invalidation.Nodes {
		if server.InodeNotify(uint64(placed.Node), attributesOnly, 0) == fuse.ENOENT && placed.Dir != 0 && !fenced[placed.Dir] {
			server.EntryNotify(uint64(placed.Dir), "/")
			fenced[placed.Dir] = true
			server.InodeNotify(uint64(placed.Node), attributesOnly, 0)
		}
	}
}
