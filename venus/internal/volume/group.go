package volume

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
func (v *Volume) SetGroup(ctx context.Context, gid uint32) error {
	v.mu.Lock()
	var err error
	if !v.kept.HasGroup || v.kept.Group != gid {
		err = v.changeGroup(gid)
	}
	v.mu.Unlock()
	if err != nil {
		return err
	}
	return v.settleKernel(ctx)
}

func (v *Volume) changeGroup(gid uint32) error {
	var (
		row = v.kept.mountRow
		all Invalidation
	)
	row.Group, row.HasGroup = gid, true
	err := v.update(func(c *cache.Cache) error {
		for node := range c.Nodes() {
			all.Nodes = append(all.Nodes, Placed{Node: node})
		}
		v.keepWith(func(tx *kv.Tx) {
			mountRows.Put(tx, nil, row)
			v.putUntold(tx, all)
			for id := range v.kept.regrouped {
				regroupedRows.Delete(tx, id[:])
			}
		})
		return nil
	})
	if err != nil {
		return err
	}
	v.kept.mountRow, v.kept.regrouped = row, nil
	v.tell(all)
	return nil
}

// shown returns the traits of o as programs see them.
func (v *Volume) shown(o tree.Object) tree.Traits {
	traits := o.Traits
	if !v.kept.HasGroup || o.GID == v.kept.Group || v.kept.regrouped[o.ID] {
		return traits
	}
	traits.GID = v.kept.Group
	if traits.Mode |= 0o660; o.Kind == tree.Dir {
		traits.Mode |= 0o110 | syscall.S_ISGID
	}
	return traits
}

// withShown adds to settings that change a mode or a group what makes the other
// of the two stay as programs see it, now that the object is to show its own.
func (v *Volume) withShown(o tree.Object, settings []Setting) []Setting {
	if !v.kept.HasGroup {
		return settings
	}
	find := func(attribute tree.Attribute) int {
		return slices.IndexFunc(settings, func(s Setting) bool { return s.Attribute == attribute })
	}
	mode, group, shown := find(tree.Mode), find(tree.GID), v.shown(o)
	if group >= 0 {
		v.regroup(o.ID, uint32(settings[group].Value.Number))
	}
	switch {
	case mode >= 0 && group < 0:
		return append(slices.Clip(settings), Setting{tree.GID, tree.Value{Number: int64(shown.GID)}})
	case mode < 0 && group >= 0:
		return append(slices.Clip(settings), Setting{tree.Mode, tree.Value{Number: int64(shown.Mode)}})
	}
	return settings
}

// regroup has an object that a program gives to another group show that group.
func (v *Volume) regroup(id tree.ID, gid uint32) {
	if !v.kept.HasGroup || gid == v.kept.Group {
		return
	}
	if v.kept.regrouped == nil {
		v.kept.regrouped = map[tree.ID]bool{}
	}
	v.kept.regrouped[id] = true
	v.keepWith(func(tx *kv.Tx) { regroupedRows.Put(tx, id[:], struct{}{}) })
}
