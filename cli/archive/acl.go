package archive

import (
	"archive/tar"
	"encoding/binary"
	"slices"
	"strings"
)

// The places where a header can have ACLs.
const (
	aclXattrPrefix = "system.posix_acl_"

	accessText    = "SCHILY.acl.access"
	accessBinary  = "SCHILY.xattr." + aclXattrPrefix + "access"
	defaultText   = "SCHILY.acl.default"
	defaultBinary = "SCHILY.xattr." + aclXattrPrefix + "default"
	nfsText       = "SCHILY.acl.ace"
	nfsBinary     = "SCHILY.xattr.system.nfs4_acl"
)

// aclTag says whom an entry of a POSIX ACL is for. The values are those of Linux.
type aclTag uint16

const (
	aclOwner aclTag = 1 << iota
	aclNamedUser
	aclGroup
	aclNamedGroup
	aclMask
	aclOther
)

type aclEntry struct {
	tag aclTag
	// rights are three bits, as in a mode.
	rights uint32
}

// modeOf returns a mode that gives nobody more than the header's mode and ACL did.
func modeOf(h *tar.Header, note func(string)) uint32 {
	mode, records := uint32(h.Mode&0o7777), h.PAXRecords
	if records[defaultText] != "" || records[defaultBinary] != "" {
		note("Left out the default ACL")
	}
	fromText, isTextValid := parseACLText(records[accessText])
	fromBinary, isBinaryValid := parseACLBinary([]byte(records[accessBinary]))
	acl := slices.Concat(fromText, fromBinary)
	switch {
	case !isTextValid || !isBinaryValid || records[nfsText] != "" || records[nfsBinary] != "":
		note("Left out an ACL that is not POSIX's, and gave access to the owner alone")
		return mode &^ 0o077
	case slices.ContainsFunc(acl, func(e aclEntry) bool { return e.tag&(aclNamedUser|aclNamedGroup|aclMask) != 0 }):
		note("Left out the ACL, and narrowed the mode so that nobody gains access")
		return narrow(mode, acl)
	}
	return mode
}

// narrow returns the mode that stands in for an ACL. With an ACL, a mode's group bits
// are the mask and not the group's rights. And those whom the ACL names will count as
// the group or as others, so neither may have more than they had.
func narrow(mode uint32, acl []aclEntry) uint32 {
	mask := uint32(0o7)
	for _, e := range acl {
		if e.tag == aclMask {
			mask &= e.rights
		}
	}
	group, other := mask, uint32(0o7)
	for _, e := range acl {
		if e.tag == aclGroup || e.tag == aclNamedUser {
			group &= e.rights
		}
		if e.tag == aclNamedUser || e.tag == aclNamedGroup {
			other &= e.rights & mask
		}
	}
	return mode & (0o7700 | group<<3 | other)
}

// parseACLText reads entries such as "user:bob:rw-", with commas or line ends between them.
func parseACLText(text string) (acl []aclEntry, isValid bool) {
	for entry := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' || r == '\n' }) {
		entry, _, _ = strings.Cut(entry, "\t") // a comment may follow
		parts := strings.Split(strings.TrimSpace(entry), ":")
		if len(parts) < 3 || len(parts[2]) != len("rwx") {
			return nil, false
		}
		e := aclEntry{tag: map[string]aclTag{"user": aclOwner, "group": aclGroup, "mask": aclMask, "other": aclOther}[parts[0]]}
		switch isNamed := parts[1] != ""; {
		case e.tag == 0:
			return nil, false
		case e.tag == aclOwner && isNamed:
			e.tag = aclNamedUser
		case e.tag == aclGroup && isNamed:
			e.tag = aclNamedGroup
		}
		for i, letter := range []byte("rwx") {
			if parts[2][i] == letter {
				e.rights |= 0o4 >> i
			}
		}
		acl = append(acl, e)
	}
	return acl, true
}

// parseACLBinary reads the extended attribute in which Linux keeps an ACL.
func parseACLBinary(value []byte) (acl []aclEntry, isValid bool) {
	const version, headerSize, entrySize = 2, 4, 8
	if len(value)%entrySize != headerSize || binary.LittleEndian.Uint32(value) != version {
		return nil, len(value) == 0
	}
	for entry := range slices.Chunk(value[headerSize:], entrySize) {
		acl = append(acl, aclEntry{aclTag(binary.LittleEndian.Uint16(entry)), uint32(binary.LittleEndian.Uint16(entry[2:]) & 0o7)})
	}
	return acl, true
}
