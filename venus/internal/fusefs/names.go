package fusefs

import (
	"errors"
	"slices"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/sharing"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

func (fs *fileSystem) Lookup(cancel <-chan struct{}, header *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	ctx := fs.begin(cancel, header)
	defer ctx.end()
	attr, err := fs.volume.Lookup(ctx, nodeOf(header), name)
	if errors.Is(err, volume.ErrNoEntry) {
		*out = fuse.EntryOut{} // Node 0 is an absence that the kernel may keep
		out.SetEntryTimeout(lifetime(attr))
		return fuse.OK
	}
	if attr.Kind == tree.Dir {
		fs.config.Gate.SettleMovedNames(ctx)
	}
	return fs.replyEntry(out, attr, err)
}

func traitsOf(header *fuse.InHeader, mode uint32) tree.Traits {
	return tree.Traits{Mode: mode &^ syscall.S_IFMT, UID: header.Uid, GID: header.Gid}
}

func (fs *fileSystem) make(cancel <-chan struct{}, header *fuse.InHeader, name string, kind tree.Kind, traits tree.Traits, out *fuse.EntryOut) fuse.Status {
	ctx := fs.begin(cancel, header)
	defer ctx.end()
	enter := fs.byPath
	if kind == tree.Socket { // bind is not repeated after ESTALE
		enter = fs.byHandle
	}
	var attr volume.Attr
	err := enter(ctx, func() (err error) {
		attr, err = fs.volume.Make(ctx.once(), nodeOf(header), name, kind, fs.inGroup(header, traits))
		return err
	}, sharing.Target{Node: nodeOf(header), Name: name})
	return fs.replyEntry(out, attr, err)
}

func (fs *fileSystem) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make(cancel, &in.InHeader, name, tree.Dir, traitsOf(&in.InHeader, in.Mode), out)
}

func (fs *fileSystem) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	kind := slices.Index(kindBits[:], in.Mode&syscall.S_IFMT)
	if kind <= 0 {
		return fuse.EINVAL
	}
	traits := traitsOf(&in.InHeader, in.Mode)
	traits.Device = in.Rdev
	return fs.make(cancel, &in.InHeader, name, tree.Kind(kind), traits, out)
}

func (fs *fileSystem) Symlink(cancel <-chan struct{}, header *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	traits := traitsOf(header, 0o777)
	traits.Target = target
	return fs.make(cancel, header, name, tree.Symlink, traits, out)
}

func (fs *fileSystem) Readlink(_ <-chan struct{}, header *fuse.InHeader) ([]byte, fuse.Status) {
	attr, err := fs.volume.GetAttr(nodeOf(header))
	return []byte(attr.Target), fs.status(err)
}

func (fs *fileSystem) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	var (
		node, dir = volume.Node(in.Oldnodeid), nodeOf(&in.InHeader)
		attr      volume.Attr
	)
	err := fs.byPath(ctx, func() (err error) {
		attr, err = fs.volume.Link(ctx.once(), node, dir, name)
		return err
	}, sharing.Target{Node: node}, sharing.Target{Node: dir, Name: name})
	return fs.replyEntry(out, attr, err)
}

func (fs *fileSystem) remove(cancel <-chan struct{}, header *fuse.InHeader, name string, isDir bool) fuse.Status {
	ctx := fs.begin(cancel, header)
	defer ctx.end()
	remove := func() error { return fs.volume.Remove(ctx.once(), nodeOf(header), name, isDir) }
	return fs.status(fs.byPath(ctx, remove, sharing.Target{Node: nodeOf(header), Name: name, Intent: sharing.Replace}))
}

func (fs *fileSystem) Unlink(cancel <-chan struct{}, header *fuse.InHeader, name string) fuse.Status {
	return fs.remove(cancel, header, name, false)
}

func (fs *fileSystem) Rmdir(cancel <-chan struct{}, header *fuse.InHeader, name string) fuse.Status {
	return fs.remove(cancel, header, name, true)
}

var renameModes = map[uint32]volume.RenameMode{0: volume.Replace, unix.RENAME_NOREPLACE: volume.NoReplace, unix.RENAME_EXCHANGE: volume.Exchange}

// replacing is what a rename does to its new name.
var replacing = [...]sharing.Intent{volume.Replace: sharing.Replace, volume.NoReplace: sharing.Make, volume.Exchange: sharing.Move}

func (fs *fileSystem) Rename(cancel <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	mode, known := renameModes[in.Flags]
	if !known {
		return fuse.EINVAL
	}
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	from := sharing.Target{Node: nodeOf(&in.InHeader), Name: oldName, Intent: sharing.Move}
	to := sharing.Target{Node: volume.Node(in.Newdir), Name: newName, Intent: replacing[mode]}
	rename := func() error { return fs.volume.Rename(ctx.once(), from.Node, oldName, to.Node, newName, mode) }
	return fs.status(fs.byPath(ctx, rename, from, to))
}

// OpenDir is needed only to validate, as a listing has no state. Told that it is
// not, the kernel stops asking, and caches listings.
func (fs *fileSystem) OpenDir(cancel <-chan struct{}, in *fuse.OpenIn, _ *fuse.OpenOut) fuse.Status {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	if !fs.volume.Follower.Validate(ctx) {
		return fuse.ENOSYS
	}
	return fuse.OK
}

func (fs *fileSystem) readDir(cancel <-chan struct{}, in *fuse.ReadIn, add func(fuse.DirEntry, volume.Attr) bool) fuse.Status {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	return fs.status(fs.volume.ReadDir(ctx, nodeOf(&in.InHeader), in.Offset, func(name string, offset uint64, attr volume.Attr) bool {
		return add(fuse.DirEntry{Name: name, Mode: kindBits[attr.Kind], Ino: attr.Inode, Off: offset}, attr)
	}))
}

func (fs *fileSystem) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.readDir(cancel, in, func(entry fuse.DirEntry, _ volume.Attr) bool { return out.AddDirEntry(entry) })
}

func (fs *fileSystem) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.readDir(cancel, in, func(entry fuse.DirEntry, attr volume.Attr) bool {
		lookup := out.AddDirLookupEntry(entry)
		if lookup != nil && entry.Name != "." && entry.Name != ".." {
			fillEntry(lookup, attr)
		}
		return lookup != nil
	})
}

func (fs *fileSystem) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.status(fs.volume.FsyncDir(nodeOf(&in.InHeader)))
}
