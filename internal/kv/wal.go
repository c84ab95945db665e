package kv

import (
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// lazyWAL gives Pebble a third kind of commit. Its unsynced commit waits in
// the process, where kill -9 loses it, and its synced commit waits for the
// disk. So every commit is a synced one, and here the write-ahead log ignores
// the sync: the commit has reached the kernel, and no more.
type lazyWAL struct {
	vfs.FS

	mu      sync.RWMutex
	current vfs.File
}

func (w *lazyWAL) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := w.FS.Create(name, category)
	return w.adopt(name, file, err)
}

func (w *lazyWAL) ReuseForWrite(oldName, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := w.FS.ReuseForWrite(oldName, name, category)
	return w.adopt(name, file, err)
}

func (w *lazyWAL) adopt(name string, file vfs.File, err error) (vfs.File, error) {
	if err != nil || !strings.HasSuffix(name, ".log") {
		return file, err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.current = file
	return &walFile{File: file, wal: w}, nil
}

// sync syncs the current log. Pebble closes each log before it starts the
// next, and closing syncs.
func (w *lazyWAL) sync() error {
	w.mu.RLock()
	defer w.mu.RUnlock()
	if w.current == nil {
		return nil
	}
	return w.current.SyncData()
}

type walFile struct {
	vfs.File
	wal *lazyWAL
}

func (*walFile) Sync() error                { return nil }
func (*walFile) SyncData() error            { return nil }
func (*walFile) SyncTo(int64) (bool, error) { return false, nil }

func (f *walFile) Close() error {
	f.wal.mu.Lock()
	defer f.wal.mu.Unlock()
	if err := f.File.SyncData(); err != nil {
		return err
	}
	if f.wal.current == f.File {
		f.wal.current = nil
	}
	return f.File.Close()
}
