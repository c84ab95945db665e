package mountstate

import (
	"context"
	"slices"
	"syscall"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// SetGroup makes the mount look as if every object of another group had been given
// to gid, with the right to read and write. Nothing is logged.
func (m *Mount) SetGroup(ctx context.Context, gid uint32) error {
	m.meta.Lock()
	var err error
	if !m.row.HasGroup || m.row.Group != gid {
		err = m.meta.Update(func(c *cache.Cache) error {
			m.changeGroup(c, gid)
			return nil
		})
	}
	m.meta.Unlock()
	if err != nil {
		return err
	}
	return m.Settle(ctx)
}

func (m *Mount) changeGroup(c *cache.Cache, gid uint32) {
	var all cache.Invalidation
	for node := range c.Nodes() {
		all.Nodes = append(all.Nodes, cache.Placed{Node: node})
	}
	m.Invalidate(c, all)
	next := m.change()
	next.row.Group, next.row.HasGroup = gid, true
	m.Keep(c.Tx(), func(tx *kv.Tx) {
		for id := range m.regrouped {
			regroupedRows.Delete(tx, id[:])
		}
	})
	m.meta.WhenDone(func(committed bool) {
		if committed {
			clear(m.regrouped)
		}
	})
}

// HasGroup reports whether SetGroup is in effect. The caller holds the lock, if only to read.
func (m *Mount) HasGroup() bool { return m.row.HasGroup }

// Shown returns the traits of o as programs see them. The caller holds the lock, if only to read.
func (m *Mount) Shown(o tree.Object) tree.Traits {
	traits := o.Traits
	if !m.row.HasGroup || o.GID == m.row.Group || m.isRegrouped(o.ID) {
		return traits
	}
	traits.GID = m.row.Group
	if traits.Mode |= 0o660; o.Kind == tree.Dir {
		traits.Mode |= 0o110 | syscall.S_ISGID
	}
	return traits
}

func (m *Mount) isRegrouped(id tree.ID) bool {
	return m.regrouped[id] || m.pending != nil && slices.Contains(m.pending.regrouped, id)
}

// Regroup has an object that the update under way gives to another group show that group.
func (m *Mount) Regroup(c *cache.Cache, id tree.ID, gid uint32) {
	if !m.row.HasGroup || gid == m.row.Group {
		return
	}
	next := m.change()
	next.regrouped = append(next.regrouped, id)
	m.Keep(c.Tx(), func(tx *kv.Tx) { regroupedRows.Put(tx, id[:], struct{}{}) })
}
