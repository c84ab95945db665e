package kv

import (
	"maps"
	"path/filepath"
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kubecoda/kubecoda/internal/failpoint"
)

// lazyWAL gives Pebble a third kind of commit. Its unsynced commit waits in
// the process, where kill -9 loses it, and its synced commit waits for the
// disk. So every commit is a synced one, and here the write-ahead log ignores
// the sync: the commit has reached the kernel, and no more.
//
// It also tells the witness how much of the logs and the manifest is synced.
type lazyWAL struct {
	vfs.FS
	witness       *witness
	syncNeighbors func(cut func()) error // may be nil

	// syncing lets the callers that wait for one sync share the next.
	syncing sync.Mutex
	synced  map[string]prefix

	// closing keeps current open.
	closing sync.RWMutex
	current vfs.File

	mu      sync.Mutex
	written map[string]prefix // the logs of this run, by name
}

func newLazyWAL(fs vfs.FS, witness *witness, syncNeighbors func(cut func()) error) *lazyWAL {
	return &lazyWAL{FS: fs, witness: witness, syncNeighbors: syncNeighbors, written: map[string]prefix{}}
}

func isLog(name string) bool      { return strings.HasSuffix(name, ".log") }
func isTable(name string) bool    { return strings.HasSuffix(name, ".sst") }
func isManifest(name string) bool { return strings.HasPrefix(name, "MANIFEST-") }

func (w *lazyWAL) Create(path string, category vfs.DiskWriteCategory) (vfs.File, error) {
	// A flush makes commits durable too.
	if isTable(path) && w.syncNeighbors != nil {
		if err := w.sync(); err != nil {
			return nil, err
		}
	}
	file, err := w.FS.Create(path, category)
	if err != nil {
		return nil, err
	}
	return w.adopt(filepath.Base(path), file), nil
}

func (w *lazyWAL) ReuseForWrite(oldPath, path string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if err := w.forget(oldPath); err != nil {
		return nil, err
	}
	file, err := w.FS.ReuseForWrite(oldPath, path, category)
	if err != nil {
		return nil, err
	}
	return w.adopt(filepath.Base(path), file), nil
}

func (w *lazyWAL) Remove(path string) error {
	if err := w.forget(path); err != nil {
		return err
	}
	return w.FS.Remove(path)
}

func (w *lazyWAL) forget(path string) error {
	name := filepath.Base(path)
	w.mu.Lock()
	delete(w.written, name)
	w.mu.Unlock()
	return w.witness.forget(name)
}

func (w *lazyWAL) adopt(name string, file vfs.File) vfs.File {
	switch {
	case isManifest(name):
		return &manifestFile{File: file, name: name, witness: w.witness}
	case isLog(name):
		w.closing.Lock()
		defer w.closing.Unlock()
		w.current = file
		return &walFile{File: file, name: name, wal: w}
	default:
		return file
	}
}

// sync syncs the neighbors, then the logs, and then says so to the witness.
func (w *lazyWAL) sync() error {
	w.syncing.Lock()
	defer w.syncing.Unlock()
	var logs map[string]prefix
	cut := func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		logs = maps.Clone(w.written)
	}
	if w.syncNeighbors == nil {
		cut()
	} else if err := w.syncNeighbors(cut); err != nil {
		return err
	}
	if maps.Equal(logs, w.synced) {
		return nil
	}
	if err := w.syncCurrent(); err != nil {
		return err
	}
	failpoint.Pass("synced the store's log")
	err := w.witness.change(w.syncNeighbors != nil, func(t *testimony) {
		w.mu.Lock()
		defer w.mu.Unlock()
		for name, synced := range logs {
			if _, exists := w.written[name]; exists {
				t.Files[name] = synced
			}
		}
	})
	if err == nil {
		w.synced = logs
		failpoint.Pass("synced the store")
	}
	return err
}

// syncCurrent is enough: Pebble closes each log before it starts the next, and
// closing syncs.
func (w *lazyWAL) syncCurrent() error {
	w.closing.RLock()
	defer w.closing.RUnlock()
	if w.current == nil {
		return nil
	}
	return w.current.SyncData()
}

type walFile struct {
	vfs.File
	name string
	wal  *lazyWAL
}

func (f *walFile) Write(p []byte) (int, error) {
	n, err := f.File.Write(p)
	f.wal.mu.Lock()
	defer f.wal.mu.Unlock()
	f.wal.written[f.name] = f.wal.written[f.name].with(p[:n])
	return n, err
}

func (*walFile) Sync() error                { return nil }
func (*walFile) SyncData() error            { return nil }
func (*walFile) SyncTo(int64) (bool, error) { return false, nil }

func (f *walFile) Close() error {
	f.wal.closing.Lock()
	defer f.wal.closing.Unlock()
	if err := f.File.SyncData(); err != nil {
		return err
	}
	if f.wal.current == f.File {
		f.wal.current = nil
	}
	return f.File.Close()
}

type manifestFile struct {
	vfs.File
	name    string
	written prefix
	witness *witness
}

func (f *manifestFile) Write(p []byte) (int, error) {
	n, err := f.File.Write(p)
	f.written = f.written.with(p[:n])
	return n, err
}

func (f *manifestFile) Sync() error {
	if err := f.File.Sync(); err != nil {
		return err
	}
	return f.witness.change(false, func(t *testimony) {
		maps.DeleteFunc(t.Files, func(name string, _ prefix) bool { return isManifest(name) })
		t.Files[f.name] = f.written
	})
}
