package fusefs

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kubecoda/kubecoda/venus/internal/journal"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// A handle's bytes take one of three paths, and every write comes to Venus on each:
//
//   - Through the page cache, which writes through. This works on every kernel.
//   - Direct, which spares a writer one copy. Linux does not keep the page cache in step with
//     a direct write that races a read, so while one handle writes directly, all that join it
//     are direct too. They must still be able to map the file, which takes Linux 6.6.
//   - Passthrough, for the readers of a large file. The kernel then wants it of every handle
//     that joins them, and a writer among those is direct as well.

// paths counts the handles of an open Node.
type paths struct {
	// backing is the kernel's number for the blob, or 0 without passthrough.
	backing                    int32
	all, cached, directWriters int
}

func (p *paths) add(h journal.Handle, n int) {
	p.all += n
	if h.Flags&handleDirect == 0 {
		p.cached += n
	} else if h.Flags&handleWrites != 0 {
		p.directWriters += n
	}
}

// choosePath completes a new handle, counts it, and returns the flags that tell the kernel its path.
func (fs *fileSystem) choosePath(h *journal.Handle, opened volume.Opened, isNew bool) (flags uint32) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	node, access := volume.Node(h.Node), opened.Access
	p := fs.paths[node]
	if p == nil {
		p = new(paths)
		if opened.Passthrough {
			p.backing = fs.register(opened.Descriptor)
		}
		fs.paths[node] = p
	}

	var isDirect bool
	if h.Backing = p.backing; h.Backing != 0 {
		flags, isDirect = fuse.FOPEN_PASSTHROUGH, access.Write
		delete(fs.pages, node) // a mapping may write the blob behind the page cache
	} else {
		// A program that opens a file with data in it to read and write is likely to read much.
		mostlyWrites := access.Write && (!access.Read || access.Truncate || isNew)
		isDirect = p.directWriters > 0 || mostlyWrites && p.cached == 0 && fs.canMapDirect
		if fs.pages[node] == opened.Blob {
			flags = fuse.FOPEN_KEEP_CACHE
		}
		fs.pages[node] = opened.Blob
	}
	if isDirect {
		flags |= fuse.FOPEN_DIRECT_IO
		h.Flags |= handleDirect
	}
	p.add(*h, +1)
	return flags
}

func (fs *fileSystem) leavePath(h journal.Handle) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	node := volume.Node(h.Node)
	p := fs.paths[node]
	if p.add(h, -1); p.all > 0 {
		return
	}
	delete(fs.paths, node)
	if p.backing != 0 {
		fs.device.closeBacking(p.backing)
	}
}

// forgetPages has the next open of node drop its page cache.
func (fs *fileSystem) forgetPages(node volume.Node) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	delete(fs.pages, node)
}

func (fs *fileSystem) hasPassthrough() bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.passthrough
}

// register hands a blob to the kernel, and returns its backing id or 0. The caller holds fs.mu.
func (fs *fileSystem) register(descriptor int) int32 {
	if !fs.passthrough {
		return 0
	}
	id, err := fs.device.openBacking(descriptor)
	if err != nil {
		fs.config.Logger.Warn("passthrough failed, so the page cache serves", "error", err)
		fs.passthrough = false
	}
	return id
}
