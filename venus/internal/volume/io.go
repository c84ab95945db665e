package volume

import (
	"context"
	"errors"
	"io"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/stream"
)

// The calls in this file need node to be open, which keeps its blob open
// without the lock. The kernel makes most of them only without passthrough.

func (v *Volume) openFile(node Node) (*openFile, error) {
	v.meta.RLock()
	defer v.meta.RUnlock()
	if f := v.files[node]; f != nil {
		return f, nil
	}
	return nil, syscall.EBADF
}

// ReadAt reads from an open file. It is short only at the file's end.
func (v *Volume) ReadAt(node Node, p []byte, offset int64) (int, error) {
	f, err := v.openFile(node)
	if err != nil {
		return 0, err
	}
	n, err := f.reader.ReadAt(p, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

// Seek finds the next data or hole of an open file, as lseek does.
func (v *Volume) Seek(node Node, offset int64, whence int) (int64, error) {
	if found, err := v.streams.Seek(node, offset, whence); !errors.Is(err, stream.ErrNoStream) {
		return found, err
	}
	f, err := v.openFile(node)
	if err != nil {
		return 0, err
	}
	return unix.Seek(f.reader.Descriptor(), offset, whence)
}

// Length returns the length of an open file.
func (v *Volume) Length(node Node) (int64, error) {
	f, err := v.openFile(node)
	if err != nil {
		return 0, err
	}
	state, err := f.reader.State()
	return state.Size, err
}

// WriteAt writes to an open file, if the cache has room.
func (v *Volume) WriteAt(ctx context.Context, node Node, p []byte, offset int64) error {
	return v.grow(ctx, node, offset, offset+int64(len(p)), int64(len(p)), func(writer *blob.File) error {
		_, err := writer.WriteAt(p, offset)
		return err
	})
}

// Allocate does what fallocate does to an open file.
func (v *Volume) Allocate(ctx context.Context, node Node, mode uint32, offset, length int64) error {
	needed := length
	if mode&unix.FALLOC_FL_PUNCH_HOLE != 0 {
		needed = 0
	}
	return v.grow(ctx, node, offset, offset+length, needed, func(writer *blob.File) error {
		return unix.Fallocate(writer.Descriptor(), mode, offset, length)
	})
}

// grow runs a change to a file from offset up to end, which may fill length bytes there.
func (v *Volume) grow(ctx context.Context, node Node, offset, end, length int64, change func(*blob.File) error) error {
	v.meta.Lock()
	f := v.files[node]
	writer, err := v.writerOf(f)
	v.meta.Unlock()
	if err != nil {
		return err
	}
	state, err := writer.State()
	if err != nil {
		return err
	}
	if offset > content.MaxSize-length {
		return syscall.EFBIG
	}
	// Overwriting takes no room, unless there are holes to fill.
	if length > 0 && (offset+length > state.Size || state.Bytes < state.Size) {
		v.slowDown(ctx, length)
		release, err := v.config.Space.Reserve(ctx, length+objectCost)
		if err != nil {
			return err
		}
		defer release()
	}
	if offset < state.Size {
		v.meta.Lock()
		v.noteRewrite(f)
		v.meta.Unlock()
	}
	v.offerSnapshots(f, offset)
	if err := v.preserving(f, offset, end, func() error { return change(writer) }); err != nil {
		return err
	}
	v.meta.Lock()
	defer v.meta.Unlock()
	if state, err = writer.State(); err == nil {
		v.measure(f, state)
	}
	return err
}

func (v *Volume) writerOf(f *openFile) (_ *blob.File, err error) {
	if f == nil || f.writers == 0 {
		return nil, syscall.EBADF
	}
	if f.torn {
		return nil, syscall.EIO
	}
	if f.writer == nil {
		f.writer, err = v.config.Blobs.OpenToWrite(f.blob)
	}
	return f.writer, err
}

func (v *Volume) resize(f *openFile, size int64) error {
	writer, err := v.writerOf(f)
	if err == nil {
		v.noteRewrite(f)
		err = v.preserving(f, size, content.MaxSize, func() error { return writer.Truncate(size) })
	}
	if err != nil {
		return err
	}
	state, err := writer.State()
	if err == nil {
		v.measure(f, state)
	}
	return err
}

// Fsync makes an open file, and every earlier update, safe against loss of
// power, and has the file shipped. Only WriteThrough waits for that.
func (v *Volume) Fsync(ctx context.Context, node Node) error {
	if v.isStream(node) {
		return v.FsyncNames()
	} else if v.isTorn(node) {
		return syscall.EIO
	}
	f, err := v.openFile(node)
	if err != nil {
		return err
	}
	v.meta.Lock()
	err = v.publish(node, f)
	v.secure(f)
	v.meta.Unlock()
	if err == nil {
		err = errors.Join(v.FsyncNames(), f.reader.WriteBackError())
	}
	if err == nil {
		v.writeThrough(ctx, node, tree.ID{})
	}
	return err
}

// FsyncNames makes every update that has been logged safe against loss of power.
func (v *Volume) FsyncNames() error { return v.config.DB.Sync() }
