package openfile

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// The methods in this file need node to be open, and are called without the volume's lock.

// blockSize is the room that a write may take beyond its bytes.
const blockSize = 4096

func (t *Table) find(node cache.Node) (*file, error) {
	if f := t.files[node]; f != nil {
		return f, nil
	}
	return nil, syscall.EBADF
}

// withReader runs use on a file's blob, again if a draft has taken its place meanwhile.
func (f *file) withReader(use func(*blob.File) error) error {
	for {
		reader := f.reader.Load()
		if err := use(reader); !errors.Is(err, os.ErrClosed) || f.reader.Load() == reader {
			return err
		}
	}
}

func (t *Table) read(node cache.Node, use func(*blob.File) error) error {
	t.meta.RLock()
	f, err := t.find(node)
	t.meta.RUnlock()
	if err != nil {
		return err
	}
	if f.state() == torn { // it has parts of two versions
		return syscall.EIO
	}
	return f.withReader(use)
}

// ReadAt reads from an open file. It is short only at the file's end.
func (t *Table) ReadAt(node cache.Node, p []byte, offset int64) (n int, err error) {
	err = t.read(node, func(reader *blob.File) error {
		n, err = reader.ReadAt(p, offset)
		return err
	})
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

// Seek finds the end, the next data or the next hole of an open file, as lseek does.
func (t *Table) Seek(node cache.Node, offset int64, whence int) (found int64, err error) {
	err = t.read(node, func(reader *blob.File) error {
		found, err = reader.Seek(offset, whence)
		return err
	})
	if errors.Is(err, syscall.ENXIO) {
		return 0, syscall.ENXIO
	}
	return found, err
}

// change is something that a program does to a file's bytes.
type change struct {
	// It leaves the bytes outside of from and to as they are.
	from, to int64
	// length is what it makes the file at least, and fills how many bytes it may allocate.
	length, fills int64
	// isEmptying is set for a truncation to nothing.
	isEmptying bool
	// data is what a write writes, and nil for any other change.
	data []byte
	// appendsText is set for a write with O_APPEND and no NUL.
	appendsText bool
	// endsJournal is set for a write that would make a journal cold.
	endsJournal bool
	// isRecovery is as Table.isRecovery says.
	isRecovery bool
	apply      func(*blob.File) error
}

// nowhere is the place of a failure that has lost no bytes, or none at a known place.
const nowhere = -1

// place returns where a draft lacks bytes if the change fails.
func (ch change) place() int64 {
	if ch.data != nil {
		return ch.from
	}
	return nowhere
}

// makesUpFor reports whether the change, having succeeded, repairs a failure at a place.
func (ch change) makesUpFor(place int64) bool {
	return place == nowhere || ch.isEmptying || ch.fills > 0 && ch.from <= place && place < ch.to
}

// WriteAt writes to an open file, if the cache and the volume have room.
func (t *Table) WriteAt(ctx context.Context, node cache.Node, p []byte, offset int64) error {
	return t.change(ctx, node, writeOf(p, offset))
}

// Append is WriteAt for a write with O_APPEND, whose offset is the file's length.
func (t *Table) Append(ctx context.Context, node cache.Node, p []byte, offset int64) error {
	ch := writeOf(p, offset)
	ch.appendsText = bytes.IndexByte(p, 0) < 0
	return t.change(ctx, node, ch)
}

func writeOf(p []byte, offset int64) change {
	end := offset + int64(len(p))
	ch := change{from: offset, to: end, length: end, fills: int64(len(p)), data: p, endsJournal: sqliteset.EndsJournal(p, offset)}
	ch.apply = func(writer *blob.File) error {
		writer.Preallocate(offset, int64(len(p)))
		_, err := writer.WriteAt(p, offset)
		return err
	}
	return ch
}

// Allocate does what fallocate does to an open file.
func (t *Table) Allocate(ctx context.Context, node cache.Node, mode uint32, offset, length int64) error {
	ch := change{from: offset, to: offset + length, length: offset + length, fills: length, apply: func(writer *blob.File) error {
		return unix.Fallocate(writer.Descriptor(), mode, offset, length)
	}}
	if mode&unix.FALLOC_FL_KEEP_SIZE != 0 {
		ch.length = 0
	}
	if mode&unix.FALLOC_FL_PUNCH_HOLE != 0 {
		ch.fills = 0
	}
	return t.change(ctx, node, ch)
}

// Truncate sets the length of an open file. With a length of 0 that starts a draft.
func (t *Table) Truncate(ctx context.Context, node cache.Node, size int64) error {
	if size == 0 {
		t.meta.RLock()
		f, err := t.find(node)
		t.meta.RUnlock()
		if err == nil {
			err = t.rewrite(ctx, f)
		}
		if err != nil {
			return err
		}
	}
	return t.change(ctx, node, change{from: size, to: content.MaxSize, length: size, isEmptying: size == 0, apply: func(writer *blob.File) error {
		return writer.Truncate(size)
	}})
}

func (t *Table) change(ctx context.Context, node cache.Node, ch change) error {
	t.meta.RLock()
	f, err := t.find(node)
	if err != nil || f.writers == 0 {
		t.meta.RUnlock()
		return syscall.EBADF
	}
	if err = t.checkCapacity(f, ch.length); ch.from > content.MaxSize-ch.fills {
		err = syscall.EFBIG
	}
	ch.isRecovery = t.isRecovery(f, ch)
	f.changedAt.Store(t.changes.Add(1))
	f.changing.Add(1)
	defer f.changing.Add(-1)
	isIndex := f.isIndex
	t.meta.RUnlock()

	before := f.state()
	if err == nil && !isIndex {
		err = t.checkOldBytes(ctx, f, ch)
	}
	if err == nil {
		err = t.changeWithRoom(ctx, f, ch)
	}
	// A mode of fallocate that the disk lacks says nothing about the draft.
	hasFailed := err != nil && !errors.Is(err, syscall.EOPNOTSUPP) && !errors.Is(err, syscall.EINVAL)
	if hasFailed || before == failed && f.state() == drafted {
		t.meta.Lock()
		defer t.meta.Unlock()
		if hasFailed {
			t.fail(f, ch.place(), err)
		} else {
			t.noteFailed(f)
		}
	}
	return err
}

func (t *Table) checkOldBytes(ctx context.Context, f *file, ch change) error {
	f.writing.Lock()
	tracked, reader := f.tracked, f.reader.Load()
	f.writing.Unlock()
	err := t.config.BeforeChange(ctx, f.node, tracked, reader, ch.from, ch.to)
	switch {
	case errors.Is(err, os.ErrClosed): // a draft has taken the blob's place
		return nil
	case errors.Is(err, blob.ErrShort) && ctx.Err() == nil:
		t.config.Logger.Error("refusing a write", "inode", f.node, "error", err)
		return syscall.EIO
	default:
		return err
	}
}

func (t *Table) changeWithRoom(ctx context.Context, f *file, ch change) error {
	f.writing.Lock()
	onDisk, tracked := f.onDisk, f.tracked
	f.writing.Unlock()
	// Overwriting takes no room, unless there are holes to fill.
	if ch.fills > 0 && (ch.to > onDisk.Size || onDisk.Bytes < onDisk.Size) {
		unallocated := max(max(ch.to, onDisk.Size)-onDisk.Bytes, 0)
		release, err := t.config.Room.Reserve(ctx, min(ch.fills, unallocated)+blockSize, onDisk.Bytes)
		if err != nil {
			return err
		}
		defer release()
	}
	release, err := t.reserveOldBlocks(ctx, tracked, ch)
	if err != nil {
		return err
	}
	defer release()

	f.writing.Lock()
	defer f.writing.Unlock()
	if f.state() == torn {
		return syscall.EIO
	}
	f.noteChange(ch)
	f.noteRun(ch)
	f.tracked.WillChange(ch.from, ch.to)
	err = ch.apply(f.writer)
	if err == nil && f.state() == failed && ch.makesUpFor(f.failedAt) {
		f.step(retrying)
	}
	onDisk, statErr := f.writer.State()
	if statErr == nil {
		t.measure(f, onDisk)
	}
	return errors.Join(err, statErr)
}

// noteChange needs f.writing held.
func (f *file) noteChange(ch change) {
	if !ch.appendsText || ch.from != f.onDisk.Size {
		f.isEdited = true
	}
	f.isRecovery = ch.isRecovery && (f.isRecovery || f.state() == logged)
	if ch.from < f.size {
		f.step(overwriting)
	} else {
		f.step(appending)
	}
	if f.writtenAt.IsZero() && (!ch.isEmptying || !f.state().isDraft()) {
		f.writtenAt = time.Now()
	}
}

// reserveOldBlocks makes room for what a change would destroy of the versions that are being
// sent. With a cache full of unsent data it waits until they have gone instead. Giving the
// versions up would let a busy writer keep the log from ever draining.
func (t *Table) reserveOldBlocks(ctx context.Context, tracked *blob.Tracked, ch change) (release func(), err error) {
	for {
		cost, unpinned := tracked.CostOfChange(ch.from, ch.to)
		if cost == 0 {
			return func() {}, nil
		}
		if release, err := t.config.Room.TryReserve(cost); !errors.Is(err, syscall.ENOSPC) {
			return release, err
		}
		select {
		case <-unpinned:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
