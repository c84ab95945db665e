package mountstate

import (
	"context"
	"slices"
	"syscall"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// A mount can be opened to groups, which is how pods get their fsGroups. An object of one of
// those groups shows as it is stored, so the other groups have only what its mode gives to all.
// Any other object is common: it shows with the first group and that group's right to read and
// write, and package fusefs extends the right to the other groups with an ACL.

// SetGroups opens the mount to groups, in place of any earlier ones. Nothing is logged.
func (m *Mount) SetGroups(ctx context.Context, groups []uint32) error {
	m.meta.Lock()
	var err error
	if !slices.Equal(groups, m.groups) {
		err = m.meta.Update(func(c *cache.Cache) error {
			m.changeGroups(c, slices.Clone(groups))
			return nil
		})
	}
	m.meta.Unlock()
	if err != nil {
		return err
	}
	return m.Settle(ctx)
}

func (m *Mount) changeGroups(c *cache.Cache, groups []uint32) {
	var all cache.Invalidation
	for node := range c.Nodes() {
		all.Nodes = append(all.Nodes, cache.Placed{Node: node})
	}
	m.Invalidate(c, all)
	// What programs have given to another group must not become common because a group joins.
	isJoined := len(groups) > len(m.groups) && slices.Equal(groups[:len(m.groups)], m.groups)
	m.Keep(c.Tx(), func(tx *kv.Tx) {
		groupRows.Put(tx, nil, groups)
		if !isJoined {
			for id := range m.regrouped {
				regroupedRows.Delete(tx, id[:])
			}
		}
	})
	m.meta.WhenDone(func(committed bool) {
		if committed {
			m.groups = groups
		}
		if committed && !isJoined {
			clear(m.regrouped)
		}
	})
}

// Groups returns those of SetGroups, which the caller must not change. The caller holds the lock, if only to read.
func (m *Mount) Groups() []uint32 { return m.groups }

// IsCommon reports whether o is open to all the mount's groups. The caller holds the lock, if only to read.
func (m *Mount) IsCommon(o tree.Object) bool {
	return m.wouldBeCommon(o.Traits) && !m.isRegrouped(o.ID)
}

// wouldBeCommon goes by the owner alone. What root:root owns is common even if 0 is among the
// groups, or else a pod with that fsGroup would take the top directory from all others.
func (m *Mount) wouldBeCommon(traits tree.Traits) bool {
	return len(m.groups) > 0 && (!slices.Contains(m.groups, traits.GID) || traits.UID == 0 && traits.GID == 0)
}

// Shown returns the traits of o as programs see them. The caller holds the lock, if only to read.
func (m *Mount) Shown(o tree.Object) tree.Traits {
	traits := o.Traits
	if m.IsCommon(o) {
		traits.GID, traits.Mode = m.groups[0], CommonMode(o.Kind, o.Mode)
	}
	return traits
}

// CommonMode returns the mode that a common object shows, which is what kubelet would give it.
func CommonMode(kind tree.Kind, mode uint32) uint32 {
	if kind == tree.Dir {
		return mode | 0o770 | syscall.S_ISGID
	}
	return mode | 0o660
}

func (m *Mount) isRegrouped(id tree.ID) bool {
	return m.regrouped[id] || m.pending != nil && slices.Contains(m.pending.regrouped, id)
}

// Regroup keeps an object from being common that the update under way gives the owner in traits.
func (m *Mount) Regroup(c *cache.Cache, id tree.ID, traits tree.Traits) {
	if !m.wouldBeCommon(traits) {
		return
	}
	next := m.change()
	next.regrouped = append(next.regrouped, id)
	m.Keep(c.Tx(), func(tx *kv.Tx) { regroupedRows.Put(tx, id[:], struct{}{}) })
}
