package volume

import (
	"slices"
	"syscall"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/mountstate"
)

// This file says which group an object gets while the mount is open to groups. See package mountstate.

// Groups returns those that the mount is open to.
func (v *Volume) Groups() []uint32 {
	v.meta.RLock()
	defer v.meta.RUnlock()
	return v.Mount.Groups()
}

// CommonTo returns the groups that node is common to, or nil if it shows as it is stored.
func (v *Volume) CommonTo(node Node) (groups []uint32) {
	if len(v.Groups()) == 0 {
		return nil
	}
	_ = v.meta.Read(func(c *cache.Cache) error { // the call that follows will meet any error
		if o, err := v.object(c, node); err == nil && v.Mount.IsCommon(o) {
			groups = v.Mount.Groups()
		}
		return nil
	})
	return groups
}

// inheritGroup completes the traits of a new object in parent. traits.GID
// must be the creator's among the mount's groups, if it is in any.
func (v *Volume) inheritGroup(c *cache.Cache, parent tree.Object, id tree.ID, kind tree.Kind, traits tree.Traits) tree.Traits {
	isInCommon := v.Mount.IsCommon(parent)
	// kubelet makes the directories of subPaths like this, and does not say for which pod.
	if isInCommon && traits.UID == 0 && traits.GID == 0 && traits.Mode&syscall.S_IRWXG != 0 {
		return traits
	}
	if shown := v.Mount.Shown(parent); shown.Mode&syscall.S_ISGID != 0 {
		if !isInCommon || !slices.Contains(v.Mount.Groups(), traits.GID) {
			traits.GID = shown.GID
		}
		if kind == tree.Dir {
			traits.Mode |= syscall.S_ISGID
		}
	}
	v.Mount.Regroup(c, id, traits)
	return traits
}

// Claiming completes the settings for a common object, so that it shows what they ask for and
// keeps the rest. A mode that takes rights from the groups makes it the object of group alone.
func Claiming(shown Attr, group uint32, settings []Setting) []Setting {
	mode, hasMode := valueOf(settings, tree.Mode)
	_, hasGroup := valueOf(settings, tree.GID)
	switch {
	case hasMode && !hasGroup && mode != mountstate.CommonMode(shown.Kind, mode):
		return append(slices.Clip(settings), Setting{tree.GID, tree.Value{Number: int64(group)}})
	case hasGroup && !hasMode:
		return append(slices.Clip(settings), Setting{tree.Mode, tree.Value{Number: int64(shown.Mode)}})
	}
	return settings
}

// regroup has an object show the group that settings give it.
func (v *Volume) regroup(c *cache.Cache, o tree.Object, settings []Setting) {
	if _, hasGroup := valueOf(settings, tree.GID); !hasGroup {
		return
	}
	for _, s := range settings {
		o = o.With(s.Attribute, s.Value)
	}
	v.Mount.Regroup(c, o.ID, o.Traits)
}

func valueOf(settings []Setting, attribute tree.Attribute) (value uint32, isSet bool) {
	i := slices.IndexFunc(settings, func(s Setting) bool { return s.Attribute == attribute })
	if i < 0 {
		return 0, false
	}
	return uint32(settings[i].Value.Number), true
}
