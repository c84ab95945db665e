package mountstate

import (
	"context"
	"slices"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// Kernel is told what to forget.
type Kernel interface {
	// Invalidate must not block.
	Invalidate(cache.Invalidation)
	// Settle returns once the earlier invalidations have taken effect.
	Settle(ctx context.Context) error
	// Shed asks the kernel to let go of nodes, and reports whether it still holds the last.
	Shed(nodes []cache.Node) (held bool)
	// Holds reports whether the kernel knows a Node. It waits for no request.
	Holds(node cache.Node) bool
}

// untoldRow has one of the lists of an Invalidation, or part of one.
type untoldRow struct {
	Names []cache.Name   `cbor:"1,keyasint,omitempty"`
	Nodes []cache.Placed `cbor:"2,keyasint,omitempty"`
	Pages []cache.Node   `cbor:"3,keyasint,omitempty"`
}

// Attach sets the kernel that is told of changes. The caller holds the lock.
func (m *Mount) Attach(kernel Kernel) {
	validatesOnOpen := m.meta.Totals().Volume.Settings.Coherence == protocol.ValidateOnOpen
	m.kernel = kernel
	m.SetKernelCaches(m.row.KernelCaches || !validatesOnOpen)
	if m.IsKept() {
		kernel.Invalidate(m.backlog)
		m.backlog = cache.Invalidation{}
	}
}

// KernelCaches reports whether the mount has relied on callbacks. It then needs them
// for as long as it lasts. The caller holds the lock, if only to read.
func (m *Mount) KernelCaches() bool { return m.kernelCaches }

// SetKernelCaches says whether the kernel, if there is one, relies on callbacks from
// now on. The caller holds the lock.
func (m *Mount) SetKernelCaches(caches bool) { m.kernelCaches = m.kernel != nil && caches }

// Invalidate has the kernel told once the update under way has committed, by the
// next process if need be.
func (m *Mount) Invalidate(c *cache.Cache, invalidation cache.Invalidation) {
	m.Keep(c.Tx(), func(tx *kv.Tx) { m.putUntold(tx, invalidation) })
	m.meta.WhenDone(func(committed bool) {
		if committed {
			m.Tell(invalidation)
		}
	})
}

// Tell passes an invalidation to the kernel, or keeps it for one that is to be attached.
// Unlike Invalidate it stores nothing. The caller holds the lock.
func (m *Mount) Tell(invalidation cache.Invalidation) {
	if m.kernel != nil {
		m.kernel.Invalidate(invalidation)
	} else if m.IsKept() {
		m.backlog = joined(m.backlog, untoldRow(invalidation))
	}
}

func joined(all cache.Invalidation, more untoldRow) cache.Invalidation {
	return cache.Invalidation{Names: append(all.Names, more.Names...), Nodes: append(all.Nodes, more.Nodes...), Pages: append(all.Pages, more.Pages...)}
}

func (m *Mount) putUntold(tx *kv.Tx, invalidation cache.Invalidation) {
	const most = 4096 // in a row
	put := func(row untoldRow) {
		next := m.change()
		untoldRows.Put(tx, kv.Number(next.untold), row)
		next.untold++
	}
	for some := range slices.Chunk(invalidation.Names, most) {
		put(untoldRow{Names: some})
	}
	for some := range slices.Chunk(invalidation.Nodes, most) {
		put(untoldRow{Nodes: some})
	}
	for some := range slices.Chunk(invalidation.Pages, most) {
		put(untoldRow{Pages: some})
	}
}

// Untold returns a mark for Told, which covers the invalidations so far.
func (m *Mount) Untold() uint64 {
	m.meta.RLock()
	defer m.meta.RUnlock()
	return m.untold
}

// Told says that the invalidations up to mark have taken effect.
func (m *Mount) Told(mark uint64) error {
	m.meta.Lock()
	defer m.meta.Unlock()
	return m.Update(func(tx *kv.Tx) {
		for ; m.told < mark; m.told++ {
			untoldRows.Delete(tx, kv.Number(m.told))
		}
	})
}

// Settle returns once programs see all that has been committed.
func (m *Mount) Settle(ctx context.Context) error {
	if kernel := m.attached(); kernel != nil {
		return kernel.Settle(ctx)
	}
	return nil
}

// Shed asks the kernel to let go of nodes, and reports whether it still holds the last.
func (m *Mount) Shed(nodes []cache.Node) (held bool) {
	kernel := m.attached()
	return kernel != nil && kernel.Shed(nodes)
}

// Holds reports whether the kernel may know a Node. The caller holds the lock.
func (m *Mount) Holds(node cache.Node) bool {
	if m.kernel == nil {
		return m.IsKept() // it has yet to be attached again
	}
	return m.kernel.Holds(node)
}

func (m *Mount) attached() Kernel {
	m.meta.RLock()
	defer m.meta.RUnlock()
	return m.kernel
}
