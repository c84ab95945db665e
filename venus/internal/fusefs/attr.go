package fusefs

import (
	"math"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

func (fs *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	attr, err := fs.volume.GetAttr(nodeOf(&in.InHeader))
	return fs.replyAttr(out, attr, err)
}

func setting(attribute tree.Attribute, n int64) volume.Setting {
	return volume.Setting{Attribute: attribute, Value: tree.Value{Number: n}}
}

// nanoseconds converts a time, to the nearest that a volume can hold.
func nanoseconds(seconds uint64, nanos uint32) int64 {
	const most = math.MaxInt64/int64(time.Second) - 1
	return min(max(int64(seconds), -most), most)*int64(time.Second) + int64(nanos)
}

func (fs *fileSystem) settingsOf(in *fuse.SetAttrIn) (settings []volume.Setting) {
	if mode, ok := in.GetMode(); ok {
		settings = append(settings, setting(tree.Mode, int64(mode)))
	}
	if uid, ok := in.GetUID(); ok {
		settings = append(settings, setting(tree.UID, int64(uid)))
	}
	if gid, ok := in.GetGID(); ok {
		settings = append(settings, setting(tree.GID, int64(gid)))
	}
	for _, t := range [...]struct {
		attribute tree.Attribute
		set, now  uint32
		value     int64
	}{
		{tree.Atime, fuse.FATTR_ATIME, fuse.FATTR_ATIME_NOW, nanoseconds(in.Atime, in.Atimensec)},
		{tree.Mtime, fuse.FATTR_MTIME, fuse.FATTR_MTIME_NOW, nanoseconds(in.Mtime, in.Mtimensec)},
	} {
		switch {
		case in.Valid&t.now != 0 && in.Valid&fuse.FATTR_SIZE != 0: // truncating sets it
		case in.Valid&t.now != 0:
			settings = append(settings, setting(t.attribute, fs.volume.Now()))
		case in.Valid&t.set != 0:
			settings = append(settings, setting(t.attribute, t.value))
		}
	}
	return settings
}

func (fs *fileSystem) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	var attr volume.Attr
	err := fs.whileSetting(ctx, in, func() (err error) {
		attr, err = fs.setAttr(ctx, in)
		return err
	})
	return fs.replyAttr(out, attr, err)
}

func (fs *fileSystem) setAttr(ctx *request, in *fuse.SetAttrIn) (volume.Attr, error) {
	node := nodeOf(&in.InHeader)
	size, truncates := in.GetSize()
	if truncates {
		fs.forgetPages(node) // they may now be of a draft, which can be undone
		if err := fs.volume.Truncate(ctx, node, int64(size)); err != nil {
			return volume.Attr{}, err
		}
	}
	settings := fs.settingsOf(in)
	// A request that sets nothing comes from chown(-1, -1), or comes before a write.
	if in.Valid&fuse.FATTR_KILL_SUIDGID != 0 || in.Valid&^(fuse.FATTR_FH|fuse.FATTR_LOCKOWNER) == 0 {
		if err := fs.dropPrivileges(node); err != nil {
			return volume.Attr{}, err
		}
	}
	if truncates && len(settings) == 0 {
		return fs.volume.GetAttr(node)
	}
	return fs.setAs(in.Caller, node, settings...)
}

// dropPrivileges clears the set-ID bits of a file that is written or given
// away. The kernel leaves that to us so that it need not ask before every write.
func (fs *fileSystem) dropPrivileges(node volume.Node) error {
	attr, err := fs.volume.GetAttr(node)
	mode := attr.Mode &^ syscall.S_ISUID
	if mode&syscall.S_IXGRP != 0 {
		mode &^= syscall.S_ISGID
	}
	if err == nil && attr.Kind != tree.Dir && mode != attr.Mode {
		_, err = fs.volume.SetAttr(node, setting(tree.Mode, int64(mode)))
		fs.notifier.forgetAttributes(node)
	}
	return err
}
