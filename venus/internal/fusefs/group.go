package fusefs

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/sharing"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// This file serves a mount that is open to several groups. See package mountstate.

// groupOf returns the one among groups that the caller is in. A pod's fsGroup is a supplementary
// group, which the kernel does not send, so that takes a Venus which can see the caller's process.
func groupOf(caller fuse.Caller, groups []uint32) (group uint32, isMember bool) {
	for _, group := range supplementaryGroups(caller) {
		if group != caller.Gid && slices.Contains(groups, group) {
			return group, true
		}
	}
	return caller.Gid, slices.Contains(groups, caller.Gid)
}

// supplementaryGroups returns none for a thread in a PID namespace that Venus cannot see.
func supplementaryGroups(caller fuse.Caller) (groups []uint32) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", caller.Pid))
	for line := range strings.Lines(string(status)) {
		switch name, text, _ := strings.Cut(line, ":"); name {
		case "Uid":
			// The kernel numbers threads as the process that made the mount did, which may not be this one.
			if !slices.Contains(strings.Fields(text), fmt.Sprint(caller.Uid)) {
				return nil
			}
		case "Groups":
			for field := range strings.FieldsSeq(text) {
				group, _ := strconv.ParseUint(field, 10, 32) // the kernel writes only numbers
				groups = append(groups, uint32(group))
			}
		}
	}
	return groups
}

// inGroup gives the traits of a new object its creator's among the mount's groups. With any other
// group, the object would be common on the next mount, whatever its mode.
func (fs *fileSystem) inGroup(header *fuse.InHeader, traits tree.Traits) tree.Traits {
	if groups := fs.volume.Groups(); len(groups) > 0 {
		traits.GID, _ = groupOf(header.Caller, groups)
	}
	return traits
}

// setAs is SetAttr for a caller that may be taking a common object for its own group.
func (fs *fileSystem) setAs(caller fuse.Caller, node volume.Node, settings ...volume.Setting) (volume.Attr, error) {
	if groups := fs.volume.CommonTo(node); len(groups) > 0 {
		shown, err := fs.volume.GetAttr(node)
		if err != nil {
			return shown, err
		}
		group, isMember := groupOf(caller, groups)
		if !isMember {
			group = shown.GID
		}
		settings = volume.Claiming(shown, group, settings)
	}
	return fs.volume.SetAttr(node, settings...)
}

// aclXattr holds an access ACL: aclVersion, and then the entries by tag and ID, all little-endian.
const (
	aclXattr   = "system.posix_acl_access"
	aclVersion = 2
)

type aclEntry struct {
	Tag, Rights uint16
	ID          uint32
}

// The tags of an aclEntry, from linux/posix_acl.h.
const (
	aclOwner       = 0x01
	aclOwningGroup = 0x04
	aclGroup       = 0x08
	aclMask        = 0x10
	aclOthers      = 0x20
)

// aclOf returns an ACL that gives each of groups what mode gives to one.
func aclOf(mode uint32, groups []uint32) []byte {
	const nobody = math.MaxUint32
	owner, group, others := uint16(mode>>6&7), uint16(mode>>3&7), uint16(mode&7)
	entries := []aclEntry{{aclOwner, owner, nobody}, {aclOwningGroup, group, nobody}}
	for _, id := range slices.Sorted(slices.Values(groups)) {
		entries = append(entries, aclEntry{aclGroup, group, id})
	}
	entries = append(entries, aclEntry{aclMask, group, nobody}, aclEntry{aclOthers, others, nobody})
	acl, _ := binary.Append(binary.LittleEndian.AppendUint32(nil, aclVersion), binary.LittleEndian, entries) // they have a fixed size
	return acl
}

// modeOf is the reverse of aclOf.
func modeOf(acl []byte, groups []uint32) (mode uint32, ok bool) {
	entries := make([]aclEntry, len(groups)+4)
	if _, err := binary.Decode(acl[min(4, len(acl)):], binary.LittleEndian, entries); err != nil {
		return 0, false
	}
	mode = uint32(entries[0].Rights<<6 | entries[1].Rights<<3 | entries[len(entries)-1].Rights)
	return mode, bytes.Equal(acl, aclOf(mode, groups))
}

// acl returns the ACL that node shows. One group needs none.
func (fs *fileSystem) acl(node volume.Node) (string, error) {
	groups := fs.volume.CommonTo(node)
	if len(groups) < 2 {
		return "", syscall.ENODATA
	}
	attr, err := fs.volume.GetAttr(node)
	return string(aclOf(attr.Mode, groups)), err
}

// setACL takes only a copy of an ACL that the mount shows, as the mode that it stands for.
// cp -p would otherwise fail for every common file.
func (fs *fileSystem) setACL(ctx *request, acl []byte) error {
	node := nodeOf(ctx.header)
	mode, isShown := modeOf(acl, fs.volume.Groups())
	if !isShown {
		return syscall.ENOTSUP
	}
	set := func() error {
		attr, err := fs.volume.GetAttr(node)
		if err == nil {
			_, err = fs.setAs(ctx.header.Caller, node, setting(tree.Mode, int64(attr.Mode&^0o777|mode)))
		}
		return err
	}
	return fs.byEither(ctx, set, sharing.Target{Node: node})
}
