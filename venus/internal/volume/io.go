package volume

import (
	"context"
	"errors"
	"io"
	"syscall"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/stream"
)

// The calls in this file need node to be open, on a blob or as a stream.

// Read reads from an open file. It is short only at the file's end.
func (v *Volume) Read(ctx context.Context, node Node, p []byte, offset int64) (int, error) {
	n, err := v.streams.Read(ctx, node, p, offset)
	if errors.Is(err, stream.ErrNoStream) {
		return v.files.ReadAt(node, p, offset)
	}
	return n, err
}

// Seek finds the next data or hole of an open file, as lseek does.
func (v *Volume) Seek(node Node, offset int64, whence int) (int64, error) {
	if found, err := v.streams.Seek(node, offset, whence); !errors.Is(err, stream.ErrNoStream) {
		return found, err
	}
	return v.files.Seek(node, offset, whence)
}

// Length returns the length of a file that is open for writing.
func (v *Volume) Length(node Node) (int64, error) { return v.files.Seek(node, 0, io.SeekEnd) }

// WriteAt writes to an open file, if the cache and the volume have room.
func (v *Volume) WriteAt(ctx context.Context, node Node, p []byte, offset int64) error {
	return v.files.WriteAt(ctx, node, p, offset)
}

// Append is WriteAt for a write with O_APPEND, whose offset is the file's Length. Vice merges
// the lines that several nodes append.
func (v *Volume) Append(ctx context.Context, node Node, p []byte, offset int64) error {
	return v.files.Append(ctx, node, p, offset)
}

// Allocate does what fallocate does to an open file.
func (v *Volume) Allocate(ctx context.Context, node Node, mode uint32, offset, length int64) error {
	return v.files.Allocate(ctx, node, mode, offset, length)
}

// Fsync makes an open file, and every earlier update, safe against loss of power, and has
// the file sent. Only WriteThrough waits for that.
func (v *Volume) Fsync(ctx context.Context, node Node) error {
	v.meta.Lock()
	if v.streams.Has(node) {
		v.meta.Unlock()
		return v.config.DB.Sync()
	}
	checkDisk, err := v.files.PrepareSync(node)
	v.meta.Unlock()
	if err == nil {
		err = errors.Join(v.config.DB.Sync(), checkDisk())
	}
	if err == nil {
		v.writeThrough(ctx, node, tree.ID{})
	}
	return err
}

// FsyncDir makes the names in a directory, and every update that has been logged, safe
// against loss of power.
func (v *Volume) FsyncDir(dir Node) error {
	v.meta.Lock()
	err := v.files.PublishNewIn(dir)
	v.meta.Unlock()
	return errors.Join(err, v.config.DB.Sync())
}

// OverwriteMapped changes the start of a file that programs have mapped and are not writing. It
// does nothing to a file that is shorter, or that is not open for writing.
func (v *Volume) OverwriteMapped(ctx context.Context, node Node, start []byte) error {
	forgetPages := func() error {
		v.meta.Lock()
		v.Mount.Tell(Invalidation{Pages: []Node{node}})
		v.meta.Unlock()
		return v.Mount.Settle(ctx)
	}
	// The kernel first writes its pages back, and must not do so later.
	if err := forgetPages(); err != nil {
		return err
	}
	if length, err := v.Length(node); err != nil || length < int64(len(start)) {
		return err
	}
	if err := v.files.WriteAt(ctx, node, start, 0); err != nil && !errors.Is(err, syscall.EBADF) {
		return err
	}
	return forgetPages()
}
