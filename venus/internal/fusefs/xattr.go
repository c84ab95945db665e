package fusefs

import (
	"strconv"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/sharing"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// reports are the extended attributes through which Venus tells programs things.
// They are never listed, so no program copies them.
var reports = map[string]func(*fileSystem, volume.Node) (string, error){
	control.LocationXattr: func(fs *fileSystem, node volume.Node) (_ string, err error) {
		location := fs.config.Location
		location.Path, err = fs.volume.Path(node)
		return location.Encode(), err
	},
	"system.coda.state": func(fs *fileSystem, _ volume.Node) (string, error) {
		return string(fs.config.State()), nil
	},
	"system.coda.synced": func(fs *fileSystem, node volume.Node) (string, error) {
		synced, err := fs.volume.IsSynced(node)
		return strconv.FormatBool(synced), err
	},
}

func (fs *fileSystem) replyBytes(out []byte, value string, err error) (uint32, fuse.Status) {
	if err == nil && len(value) > len(out) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(copy(out, value)), fs.status(err)
}

func (fs *fileSystem) GetXAttr(_ <-chan struct{}, header *fuse.InHeader, name string, out []byte) (uint32, fuse.Status) {
	if report := reports[name]; report != nil {
		value, err := report(fs, nodeOf(header))
		return fs.replyBytes(out, value, err)
	}
	if name == aclXattr {
		value, err := fs.acl(nodeOf(header))
		return fs.replyBytes(out, value, err)
	}
	if tree.CheckXattrName(name) != nil {
		return 0, fuse.ENOATTR
	}
	value, err := fs.volume.Xattr(nodeOf(header), name)
	return fs.replyBytes(out, value, err)
}

func (fs *fileSystem) ListXAttr(_ <-chan struct{}, header *fuse.InHeader, out []byte) (uint32, fuse.Status) {
	names, err := fs.volume.Xattrs(nodeOf(header))
	var list []byte
	for _, name := range names {
		list = append(append(list, name...), 0)
	}
	return fs.replyBytes(out, string(list), err)
}

func (fs *fileSystem) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	expect := volume.Either
	switch {
	case in.Flags&unix.XATTR_CREATE != 0:
		expect = volume.Absent
	case in.Flags&unix.XATTR_REPLACE != 0:
		expect = volume.Present
	}
	return fs.setXattr(cancel, &in.InHeader, name, tree.Value{Bytes: string(value), Present: true}, expect)
}

func (fs *fileSystem) RemoveXAttr(cancel <-chan struct{}, header *fuse.InHeader, name string) fuse.Status {
	return fs.setXattr(cancel, header, name, tree.Value{}, volume.Present)
}

func (fs *fileSystem) setXattr(cancel <-chan struct{}, header *fuse.InHeader, name string, value tree.Value, expect volume.Expect) fuse.Status {
	if reports[name] != nil {
		return fuse.EPERM
	}
	ctx := fs.begin(cancel, header)
	defer ctx.end()
	if name == aclXattr {
		return fs.status(fs.setACL(ctx, []byte(value.Bytes)))
	}
	set := func() error { return fs.volume.SetXattr(ctx.once(), nodeOf(header), name, value, expect) }
	return fs.status(fs.byEither(ctx, set, sharing.Target{Node: nodeOf(header)}))
}
