// Package permit works out the mode and the owner of what two nodes have both changed.
//
// Its rule is that a merge gives nobody access that the data's writer had not given, and
// takes nobody's files away. Where no mode and owner can do that, it says so, and the two
// sides stay apart.
package permit

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/tree"
)

const (
	setID  = 0o6000
	sticky = 0o1000

	ownerReads, groupReads, othersRead = 0o400, 0o040, 0o004
	everyoneWrites                     = 0o222
)

// Both returns the mode that allows only what both a and b do.
func Both(a, b uint32) uint32 { return a&b | (a|b)&sticky }

// DiffersInMoreThanWrites reports whether two modes differ by more than the usual umasks do.
func DiffersInMoreThanWrites(a, b uint32) bool { return (a^b)&0o777&^everyoneWrites != 0 }

// Common returns the access for one object that stands for two which were made apart. It has
// first's owner and group. It fails if that would cost second's owner any right.
func Common(first, second tree.Access) (_ tree.Access, ok bool) {
	common := first
	common.Mode = Both(first.Mode, second.Mode)
	if first.GID != second.GID {
		// A member of either group may have been one of the others on the other side.
		shared := common.Mode >> 3 & common.Mode & 0o7
		common.Mode = common.Mode&^0o2077 | shared<<3 | shared
	}
	if first.UID == second.UID {
		return common, true
	}
	// The second owner becomes one of the group, or of the others. Under the sticky bit an
	// owner alone may remove what others have made.
	asOwner, asAnother := (first.Mode|second.Mode)>>6&0o7, common.Mode>>3&0o7
	return common, asOwner&^asAnother == 0 && (common.Mode&sticky == 0 || first.Mode == second.Mode)
}

// Withhold returns wanted without the rights that would show contents to someone who cannot
// read them under given, or run them as someone else. It fails if a new owner would gain that.
// An owner is taken to be in the file's group.
func Withhold(wanted, given tree.Access) (_ tree.Access, ok bool) {
	allowed := given.Mode | ownerReads
	if wanted.GID != given.GID && given.Mode&(groupReads|othersRead) != groupReads|othersRead {
		allowed &^= groupReads | othersRead
	}
	wanted.Mode &^= (setID | groupReads | othersRead) &^ allowed
	return wanted, wanted.UID == given.UID || given.Mode&othersRead != 0 || wanted.GID == given.GID && given.Mode&groupReads != 0
}

// Behind returns what is left of a file's access in a directory that has the access dir.
func Behind(file, dir tree.Access) tree.Access {
	if !dir.AdmitsOthers() {
		file.Mode &^= 0o007
		if !dir.AdmitsGroup() || dir.GID != file.GID {
			file.Mode &^= 0o070
		}
	}
	return file
}

// Opens reports whether each directory of way admits someone whom the closed directory enclosure kept out.
func Opens(way []tree.Object, enclosure tree.Access) bool {
	return !slices.ContainsFunc(way, func(o tree.Object) bool {
		dir := o.Access()
		admitsNewOwner := dir.UID != enclosure.UID && dir.UID != 0
		admitsNewGroup := dir.AdmitsGroup() && (!enclosure.AdmitsGroup() || dir.GID != enclosure.GID)
		return !dir.AdmitsOthers() && !admitsNewOwner && !admitsNewGroup
	})
}

// Merge returns base with the changes of both sides. Of two new modes it takes what both
// allow. It fails if they have chosen different owners or groups.
func Merge(base, server, local tree.Access) (merged tree.Access, ok bool) {
	uid, uidAgrees := pick(base.UID, server.UID, local.UID)
	gid, gidAgrees := pick(base.GID, server.GID, local.GID)
	mode, modeAgrees := pick(base.Mode, server.Mode, local.Mode)
	if !modeAgrees {
		mode = Both(server.Mode, local.Mode)
	}
	return tree.Access{Mode: mode, UID: uid, GID: gid}, uidAgrees && gidAgrees
}

// pick returns the value of the side that has changed it.
func pick(base, server, local uint32) (value uint32, agrees bool) {
	if server == base {
		return local, true
	}
	return server, local == base || local == server
}
