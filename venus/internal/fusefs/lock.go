package fusefs

import (
	"context"
	"math"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/locker"
)

// The kernel sends these requests only for a volume that had Cluster locks when
// it was mounted. Otherwise it keeps the locks itself.

var wholeFile = protocol.Lock{End: math.MaxInt64}

func lockOf(in *fuse.LkIn) locker.Lock {
	lock := locker.Lock{
		Lock:  protocol.Lock{Start: in.Lk.Start, End: in.Lk.End},
		Owner: in.Owner, Pid: in.Lk.Pid, Node: nodeOf(&in.InHeader), Handle: in.Fh,
	}
	lock.Exclusive, lock.Flock = in.Lk.Typ == syscall.F_WRLCK, in.LkFlags&fuse.FUSE_LK_FLOCK != 0
	return lock
}

func (fs *fileSystem) GetLk(cancel <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	blocker, blocked, err := fs.config.Locker.Test(ctx, nodeOf(&in.InHeader), lockOf(in))
	out.Lk = fuse.FileLock{Start: blocker.Start, End: blocker.End, Pid: blocker.Pid, Typ: syscall.F_RDLCK}
	if !blocked {
		out.Lk.Typ = syscall.F_UNLCK
	} else if blocker.Exclusive {
		out.Lk.Typ = syscall.F_WRLCK
	}
	return fs.status(err)
}

func (fs *fileSystem) SetLk(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return fs.setLock(cancel, in, false)
}

func (fs *fileSystem) SetLkw(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return fs.setLock(cancel, in, true)
}

func (fs *fileSystem) setLock(cancel <-chan struct{}, in *fuse.LkIn, wait bool) fuse.Status {
	ctx := fs.begin(cancel, &in.InHeader)
	defer ctx.end()
	want := lockOf(in)
	if in.Lk.Typ != syscall.F_UNLCK {
		// As on a local disk any signal ends a wait for a lock, and the kernel restarts the call if it may.
		ctx.anySignal = wait
		return fs.status(fs.config.Locker.Lock(ctx, want.Node, want, wait))
	}
	fs.config.Locker.Unlock(ctx, func(held locker.Lock) bool {
		return held.Node == want.Node && held.Owner == want.Owner && held.Flock == want.Flock
	}, want.Lock)
	return fuse.OK
}

// unlockAll gives up the locks that a close ends.
func (fs *fileSystem) unlockAll(ctx context.Context, match func(locker.Lock) bool) {
	if fs.hasLocks {
		fs.config.Locker.Unlock(ctx, match, wholeFile)
	}
}
