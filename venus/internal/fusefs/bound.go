package fusefs

import (
	"path"
	"slices"
	"syscall"

	"github.com/moby/sys/mountinfo"

	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// This file serves bind mounts of single files, such as kubelet makes for a subPath.

// refill is for an open to read that has met ESTALE, and succeeds if that may be tried again.
//
// After the first ESTALE the kernel looks the path up again, which usually leads to another Node.
// A thread that comes back to the same one has come through a bind mount, and has no third try.
func (fs *fileSystem) refill(ctx *request, node volume.Node) error {
	fs.mu.Lock()
	isBack := slices.Contains(fs.refused[node], ctx.header.Pid)
	if !isBack {
		fs.refused[node] = append(fs.refused[node], ctx.header.Pid)
	}
	fs.mu.Unlock()
	if !isBack {
		return syscall.ESTALE
	}
	mustRecheck, err := fs.volume.Refill(ctx, node)
	fs.notifier.forgetAttributes(node)
	if err == nil && mustRecheck {
		return syscall.ESTALE
	}
	return err
}

func (fs *fileSystem) forgetRefusals(node volume.Node) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	delete(fs.refused, node)
}

// boundNames returns the last parts of the paths in Coda's mounts that are bound somewhere.
func boundNames() map[string]bool {
	mounts, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter("fuse." + subtype)) // without the table, none is known to be
	names := map[string]bool{}
	for _, m := range mounts {
		names[path.Base(m.Root)] = true
	}
	return names
}
