package blob

import (
	"errors"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/failpoint"
)

const (
	// syncsAtOnce lets the file system and the disk share their flushes.
	syncsAtOnce = 32
	// syncStep bounds one wait for the disk, during which the process cannot be killed.
	syncStep = 32 << 20
)

// Unsynced is the blobs of a cache that the disk may lack. It is safe for
// concurrent use. The zero value is ready, and a nil one keeps track of nothing.
type Unsynced struct {
	// OnSync, if not nil, is told of the blobs and directories that have reached the disk.
	OnSync func(paths []string)

	mu sync.Mutex
	// These are sets of paths.
	logged, filled, dirs, forgotten map[string]bool
}

func add(set *map[string]bool, paths ...string) {
	if *set == nil {
		*set = map[string]bool{}
	}
	for _, path := range paths {
		(*set)[path] = true
	}
}

// Logged must come before the commit that makes a blob the only copy of something.
func (u *Unsynced) Logged(d Dir, number uint64) {
	if u != nil {
		u.mu.Lock()
		defer u.mu.Unlock()
		path := d.path(number)
		add(&u.logged, path)
		delete(u.forgotten, path)
	}
}

// Filled must come before the commit that makes a new blob a file's copy.
func (u *Unsynced) Filled(d Dir, number uint64) {
	if u != nil {
		u.mu.Lock()
		defer u.mu.Unlock()
		path := d.path(number)
		add(&u.filled, path)
		delete(u.forgotten, path)
		add(&u.dirs, filepath.Dir(path), string(d), filepath.Dir(string(d)))
	}
}

// Forget may come after the commit that gives a blob up.
func (u *Unsynced) Forget(d Dir, number uint64) {
	if u != nil {
		u.mu.Lock()
		defer u.mu.Unlock()
		add(&u.forgotten, d.path(number))
	}
}

// Drained lets Forget take effect. Until then a sync could cover the commit that
// needs a blob, and not the one that gives it up. It is kv.Neighbors.Drained.
func (u *Unsynced) Drained() {
	u.mu.Lock()
	defer u.mu.Unlock()
	for path := range u.forgotten {
		delete(u.logged, path)
		delete(u.filled, path)
	}
	u.forgotten = nil
}

// SyncLogged syncs the blobs that had been Logged when it called cut, and
// the names of all. It is kv.Neighbors.Sync.
func (u *Unsynced) SyncLogged(cut func()) error {
	u.mu.Lock()
	cut()
	logged, dirs := slices.Collect(maps.Keys(u.logged)), slices.Collect(maps.Keys(u.dirs))
	u.logged, u.dirs = nil, nil
	for _, path := range logged {
		delete(u.filled, path)
	}
	u.mu.Unlock()
	if len(logged)+len(dirs) == 0 {
		return nil
	}
	err := errors.Join(syncData(logged), each(dirs, datadir.Sync))
	if err != nil {
		u.mu.Lock()
		defer u.mu.Unlock()
		add(&u.logged, logged...)
		add(&u.dirs, dirs...)
		return err
	}
	u.tell(append(logged, dirs...))
	failpoint.Pass("synced the blobs")
	return nil
}

// SyncFilled syncs the other blobs. No commit waits for them: Vice has what
// they hold, and its hash tells whether they do.
func (u *Unsynced) SyncFilled() error {
	u.mu.Lock()
	filled := slices.Collect(maps.Keys(u.filled))
	u.filled = nil
	u.mu.Unlock()
	if err := syncData(filled); err != nil {
		return err
	}
	u.tell(filled)
	return nil
}

func (u *Unsynced) tell(synced []string) {
	if u.OnSync != nil {
		u.OnSync(synced)
	}
}

// Inherit takes for Filled the blobs below root that a process which was
// killed at or before the given time may have left unsynced: the last that it changed.
func (u *Unsynced) Inherit(root string, killed time.Time, last time.Duration) {
	var (
		changed = map[string]int64{}
		newest  int64
		// changed is thinned whenever it has doubled, or it could come to hold every path.
		thinAt = 1024
	)
	thin := func() {
		maps.DeleteFunc(changed, func(_ string, when int64) bool { return when < newest-int64(last) })
		thinAt = max(thinAt, 2*len(changed))
	}
	// Blobs come and go during the walk.
	_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		var stat unix.Stat_t
		if err == nil && !entry.IsDir() && unix.Stat(path, &stat) == nil && stat.Ctim.Nano() >= newest-int64(last) {
			if changed[path] = stat.Ctim.Nano(); changed[path] <= killed.UnixNano() {
				newest = max(newest, changed[path])
			}
			if len(changed) >= thinAt {
				thin()
			}
		}
		return nil
	})
	thin()
	u.mu.Lock()
	defer u.mu.Unlock()
	for path := range changed {
		add(&u.filled, path)
		add(&u.dirs, filepath.Dir(path))
	}
}

// syncData has the disk write all the files before it waits for any, so that
// they share a commit of the file system's journal.
func syncData(paths []string) error {
	with := func(use func(*File) error) error {
		return each(paths, func(path string) error {
			file, err := open(path, unix.O_RDONLY)
			if err != nil {
				return err
			}
			if err = use(file); err != nil {
				err = &fs.PathError{Op: "sync", Path: path, Err: err}
			}
			return errors.Join(err, file.Close())
		})
	}
	if err := with((*File).startWriting); err != nil {
		return err
	}
	return with(func(file *File) error { return unix.Fdatasync(file.fd) })
}

func (f *File) startWriting() error {
	state, err := f.State()
	// What is mostly holes would take many steps for nothing.
	step := max(syncStep, state.Size/(state.Bytes/syncStep+1))
	for offset := int64(0); offset < state.Size && err == nil; offset += step {
		if err = unix.SyncFileRange(f.fd, offset, step, unix.SYNC_FILE_RANGE_WRITE); offset > 0 && err == nil {
			err = unix.SyncFileRange(f.fd, offset-step, step, unix.SYNC_FILE_RANGE_WAIT_AFTER)
		}
	}
	return err
}

// each runs do on the paths that still exist.
func each(paths []string, do func(path string) error) error {
	var group errgroup.Group
	group.SetLimit(syncsAtOnce)
	for _, path := range paths {
		group.Go(func() error {
			if err := do(path); !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			return nil
		})
	}
	return group.Wait()
}
