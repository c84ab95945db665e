package fusefs

import (
	"context"
	"encoding/binary"
	"slices"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kubecoda/kubecoda/venus/internal/keeper"
	"github.com/kubecoda/kubecoda/venus/internal/notify"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// notifier tells the kernel what to forget. It has a goroutine of its own
// because the kernel takes locks for that which it holds during requests.
type notifier struct {
	changed notify.Signal
	device  device
	keeper  *keeper.Client
	// canExpire is set if the kernel can be told to look a name up again, and to keep it meanwhile.
	canExpire bool
	// serving ends with the mount. writing is held to read while device is in use.
	serving context.Context
	writing sync.RWMutex

	mu           sync.Mutex
	queue        []volume.Invalidation
	queued, sent uint64
	stopped      bool
}

// Invalidate implements mountstate.Kernel.
func (n *notifier) Invalidate(invalidation volume.Invalidation) {
	n.change(func() { n.queue, n.queued = append(n.queue, invalidation), n.queued+1 })
}

// isSettled reports whether all invalidations so far have taken effect.
func (n *notifier) isSettled() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.sent == n.queued
}

// Settle implements mountstate.Kernel.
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

// Shed implements mountstate.Kernel.
func (n *notifier) Shed(nodes []volume.Node) (held bool) {
	const most = 32 // in one notification, which must be short for the keeper
	var writes [][]byte
	for some := range slices.Chunk(nodes, most) {
		body := bytesOf(&fuse.NotifyPruneOut{Count: uint32(len(some))})
		for _, node := range some {
			body = binary.NativeEndian.AppendUint64(body, uint64(node))
		}
		writes = append(writes, encode(0, -fuse.NOTIFY_PRUNE, body)) // kernels before 6.18 refuse it
	}
	errnos, err := n.write(append(writes, forgetNode(nodes[len(nodes)-1], attributesOnly)))
	return err != nil || errnos[len(writes)] != syscall.ENOENT
}

// Holds implements mountstate.Kernel.
func (n *notifier) Holds(node volume.Node) bool {
	n.writing.RLock()
	defer n.writing.RUnlock()
	if n.serving.Err() != nil {
		return true // the next process may take the mount over
	}
	_, err := syscall.Write(int(n.device), forgetNode(node, attributesOnly))
	return err == nil
}

// forgetAttributes has taken effect when it returns. It is the one notification that a
// request may send, since the kernel takes none of a request's locks for it. At the keeper
// it could wait behind one that waits for this request.
func (n *notifier) forgetAttributes(node volume.Node) {
	_, _ = syscall.Write(int(n.device), forgetNode(node, attributesOnly)) // refused if nothing is cached
}

// write fails only if the mount has ended.
func (n *notifier) write(notifications [][]byte) ([]syscall.Errno, error) {
	n.writing.RLock()
	defer n.writing.RUnlock()
	if err := n.serving.Err(); err != nil {
		return nil, err
	}
	return n.keeper.Write(n.serving, int(n.device), notifications)
}

// notify sends invalidations until the mount ends, and then waits for other writers.
func (fs *fileSystem) notify() {
	n, ctx := &fs.notifier, fs.notifier.serving
	defer func() {
		n.writing.Lock()
		defer n.writing.Unlock()
		n.change(func() { n.stopped = true })
	}()
	for ctx.Err() == nil {
		changed, mark := n.changed.Next(), fs.volume.Mount.Untold()
		n.mu.Lock()
		queue, queued := n.queue, n.queued
		n.queue = nil
		n.mu.Unlock()
		if len(queue) == 0 {
			select {
			case <-changed:
			case <-ctx.Done():
			}
			continue
		}
		if n.send(queue) != nil {
			return
		}
		n.change(func() { n.sent = queued })
		if err := fs.volume.Mount.Told(mark); err != nil {
			fs.config.Logger.Error("cannot note what the kernel has been told", "error", err)
		}
	}
}

func (n *notifier) change(edit func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	edit()
	n.changed.Raise()
}

func forgetName(dir volume.Node, name string, flags uint32) []byte {
	out := fuse.NotifyInvalEntryOut{Parent: uint64(dir), NameLen: uint32(len(name)), Flags: flags}
	return encode(0, -fuse.NOTIFY_INVAL_ENTRY, bytesOf(&out), []byte(name), []byte{0})
}

const attributesOnly, pagesToo = -1, 0

func forgetNode(node volume.Node, what int64) []byte {
	return encode(0, -fuse.NOTIFY_INVAL_INODE, bytesOf(&fuse.NotifyInvalInodeOut{Ino: uint64(node), Off: what}))
}

// send fails only if the mount has ended. The kernel's refusals mean that it had nothing to forget.
//
// An answer given before the change may still be on its way into the kernel. It
// travels under its directory's lock, which forgetting any name there also takes.
// So names go first, and a Node that the kernel does not know yet is tried again
// after such a name.
func (n *notifier) send(queue []volume.Invalidation) error {
	var (
		writes [][]byte
		nodes  []volume.Placed
		fenced = map[volume.Node]bool{}
		bound  = sync.OnceValue(boundNames)
	)
	for _, invalidation := range queue {
		for _, name := range invalidation.Names {
			// A name that the kernel has dropped loses the mounts on it, and a bind mount of it
			// cannot be bound again. Where it cannot expire, it is dropped only for the sake of
			// a file that is open, whose new version stat would otherwise not show before an open.
			var flags uint32
			if name.HasSameNode && n.canExpire {
				flags = fuse.EXPIRE_ONLY
			} else if name.HasSameNode && (!name.IsOpen || bound()[name.Name]) {
				continue
			}
			writes, fenced[name.Dir] = append(writes, forgetName(name.Dir, name.Name, flags)), true
		}
	}
	for dir := range fenced {
		writes = append(writes, forgetNode(dir, pagesToo))
	}
	for _, invalidation := range queue {
		for _, node := range invalidation.Pages {
			writes = append(writes, forgetNode(node, pagesToo))
		}
		nodes = append(nodes, invalidation.Nodes...)
	}
	for _, placed := range nodes {
		writes = append(writes, forgetNode(placed.Node, attributesOnly))
	}
	errnos, err := n.write(writes)
	if err != nil {
		return err
	}
	var fences, again [][]byte
	for i, errno := range errnos[len(writes)-len(nodes):] {
		if dir := nodes[i].Dir; errno == syscall.ENOENT && dir != 0 {
			if again = append(again, forgetNode(nodes[i].Node, attributesOnly)); !fenced[dir] {
				fences, fenced[dir] = append(fences, forgetName(dir, "/", 0)), true
			}
		}
	}
	if len(fences) > 0 {
		_, err = n.write(append(fences, again...))
	}
	return err
}
