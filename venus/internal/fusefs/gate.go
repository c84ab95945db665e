package fusefs

import (
	"bytes"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kubecoda/kubecoda/venus/internal/sharing"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// This file tells the gate what each request is about to change.

// byPath makes a call that the kernel repeats after ESTALE, with its names looked up again.
func (fs *fileSystem) byPath(ctx *request, call func() error, targets ...sharing.Target) error {
	pass, err := fs.config.Gate.EnterByPath(ctx, targets...)
	if err != nil {
		return err
	}
	defer func() { pass.End(err) }()
	err = call()
	return err
}

// byHandle makes a call that follows its object.
func (fs *fileSystem) byHandle(ctx *request, call func() error, targets ...sharing.Target) error {
	pass, err := fs.config.Gate.Enter(ctx, targets...)
	if err != nil {
		return err
	}
	defer pass.End(nil)
	return call()
}

// byEither makes a call that may have come by a path or by a descriptor. The kernel does not say
// which, or that a directory is open, so all but an open file are taken to have come by a path.
func (fs *fileSystem) byEither(ctx *request, call func() error, target sharing.Target) error {
	if fs.isOpen(target.Node) {
		return fs.byHandle(ctx, call, target)
	}
	return fs.byPath(ctx, call, target)
}

func (fs *fileSystem) isOpen(node volume.Node) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.paths[node] != nil
}

// whileOpening runs open with the file as the last node to write it has left it. SQLite opens
// to write even if it will only read, so its locks are waited for instead.
func (fs *fileSystem) whileOpening(ctx *request, node volume.Node, access volume.Access, open func() error) error {
	gate := fs.config.Gate
	intent := sharing.Edit
	switch {
	case access.Truncate:
		return fs.byPath(ctx, open, sharing.Target{Node: node, Intent: sharing.Replace})
	case !access.Write || access.Read && access.NoFollow && !access.Append:
		if fs.isOpen(node) && gate.Refresh(ctx, node) {
			return syscall.ESTALE
		}
		defer fs.settle(ctx)
		return open()
	case access.Append:
		intent = sharing.AppendLines
	}
	defer fs.settle(ctx)
	return fs.byPath(ctx, open, sharing.Target{Node: node, Intent: intent})
}

// settle keeps the kernel from serving a new handle with bytes that a renewal has replaced.
func (fs *fileSystem) settle(ctx *request) {
	if err := fs.config.Gate.Settle(ctx); err != nil {
		fs.config.Logger.Debug("the kernel is slow to forget a file's old bytes", "error", err)
	}
}

// whileSetting runs set for a request that sets attributes.
func (fs *fileSystem) whileSetting(ctx *request, in *fuse.SetAttrIn, set func() error) error {
	target := sharing.Target{Node: nodeOf(&in.InHeader), Intent: sharing.Date}
	switch size, truncates := in.GetSize(); {
	case truncates && size == 0:
		target.Intent = sharing.Replace
	case truncates:
		target.Intent = sharing.Edit
	case in.Valid&(fuse.FATTR_MODE|fuse.FATTR_UID|fuse.FATTR_GID) != 0:
		target.Intent = sharing.Make
	case in.Valid&(fuse.FATTR_ATIME|fuse.FATTR_MTIME) == 0: // it comes before a write, which knows what it needs
		return set()
	}
	return fs.byEither(ctx, set, target)
}

// enterToWrite lets the writes of a mapping pass, since a hand-over may be waiting for them.
func (fs *fileSystem) enterToWrite(ctx *request, in *fuse.WriteIn, data []byte) (sharing.Pass, error) {
	if in.WriteFlags&fuse.WRITE_CACHE != 0 {
		fs.config.Gate.NoteMappedWrite()
		return sharing.Pass{}, nil
	}
	intent := sharing.Edit
	switch {
	case in.Flags&syscall.O_APPEND == 0:
	case bytes.HasSuffix(data, []byte{'\n'}) && bytes.IndexByte(data, 0) < 0:
		intent = sharing.AppendLines
	default:
		intent = sharing.Append
	}
	return fs.config.Gate.EnterToWrite(ctx, nodeOf(&in.InHeader), intent)
}
