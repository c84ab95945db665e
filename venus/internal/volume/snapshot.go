package volume

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// A busy database never stays still for long enough to be read. So Venus sees its
// writes, and keeps what they overwrite until it has shipped one moment's state.
//
// Any moment would do for the set of files, as SQLite survives a crash. Venus
// waits for one at which the main file is sound by itself too.

const (
	// quietAfter is how long a main file must be left alone to count as between two changes.
	quietAfter = 200 * time.Millisecond
	// stalledAfter is how long a transaction must be, to be shipped halfway with its journal.
	stalledAfter = 10 * time.Second
	// A small parcel holds up its round while it waits for a moment; a large one does not.
	smallPatience, bulkPatience = 500 * time.Millisecond, 10 * time.Second
)

// snapshots are the files of the databases that are being shipped.
type snapshots struct {
	// changing is held for reading during each change to a cached file, and guards live.
	changing sync.RWMutex
	live     map[uint64]*blob.Snapshot // by blob
	// wanted is guarded by the lock, and waiting mirrors its length.
	wanted  []*snapshot
	waiting atomic.Int32
}

// snapshot is the files of a parcel at one moment.
type snapshot struct {
	parcel *Parcel
	main   tree.ID
	// done is closed once the rest is set. With no error and no files, there can be no snapshot.
	done  chan struct{}
	err   error
	files map[tree.ID]io.ReaderAt
	blobs []uint64
}

// snapshot returns the files of a database's parcel, until release is called. It
// returns none for other parcels, and if a program writes one behind Venus's back.
func (v *Volume) snapshot(ctx context.Context, parcel *Parcel) (files map[tree.ID]io.ReaderAt, release func(), err error) {
	s := &snapshot{parcel: parcel, done: make(chan struct{})}
	release = func() { v.releaseSnapshot(s) }
	if s.main, err = v.mainOf(parcel); err != nil || s.main.IsZero() {
		return nil, release, err
	}
	patience := smallPatience
	if parcel.size > bulkAbove {
		patience = bulkPatience
	}
	v.meta.Lock()
	defer v.meta.Unlock()
	v.setWanted(append(v.snapshots.wanted, s))
	for deadline := time.Now().Add(patience); slices.Contains(v.snapshots.wanted, s); {
		isLate := time.Now().After(deadline) || ctx.Err() != nil
		if v.trySnapshot(s, nil, isLate) {
			break
		} else if isLate {
			v.endWait(s, content.ErrChanged)
			break
		}
		v.meta.Unlock()
		select {
		case <-s.done:
		case <-ctx.Done():
		case <-time.After(quietAfter / 4):
		}
		v.meta.Lock()
	}
	return s.files, release, s.err
}

// mainOf returns the main file of a parcel's database, or zero.
func (v *Volume) mainOf(parcel *Parcel) (main tree.ID, err error) {
	err = v.meta.Read(func(c *cache.Cache) error {
		for _, file := range parcel.files {
			// Most files are too short, or of the wrong length, to be worth a look.
			if e := c.Entry(file.object); e != nil && e.View().Exists() && (len(parcel.files) > 1 || sqliteset.IsWholePages(file.held.Size)) && sqliteset.IsMain(v.config.Blobs, e) {
				main = file.object
			}
		}
		return nil
	})
	return main, err
}

func (v *Volume) setWanted(wanted []*snapshot) {
	v.snapshots.wanted = wanted
	v.snapshots.waiting.Store(int32(len(wanted)))
}

func (v *Volume) endWait(s *snapshot, err error) {
	s.err = err
	v.setWanted(slices.DeleteFunc(slices.Clone(v.snapshots.wanted), func(other *snapshot) bool { return other == s }))
	close(s.done)
}

// trySnapshot ends the wait for s if this is a moment for it. starting, if not
// nil, is about to be written from its start. The caller holds the lock.
func (v *Volume) trySnapshot(s *snapshot, starting *openFile, isLate bool) (ended bool) {
	var set []*cache.Entry
	err := v.meta.View(func(c *cache.Cache) error {
		if main := c.Entry(s.main); main != nil && main.View().Exists() {
			set = sqliteset.Of(v.config.Blobs, c, main)
		}
		return nil
	})
	isUnseen := func(e *cache.Entry) bool {
		return v.files[e.Node].isWritten() && !v.files[e.Node].cached && !sqliteset.IsScratch(e)
	}
	if err != nil || set == nil || slices.ContainsFunc(set, isUnseen) {
		v.endWait(s, err)
		return true
	}
	if starting != nil && !slices.ContainsFunc(set, func(e *cache.Entry) bool { return v.files[e.Node] == starting }) {
		return false
	}
	v.snapshots.changing.Lock()
	defer v.snapshots.changing.Unlock()
	if !v.isBetweenChanges(set, starting != nil, isLate) {
		return false
	}
	if err = v.checkSet(s.parcel); err == nil {
		err = v.meta.View(func(c *cache.Cache) error { return v.take(c, s) })
	}
	v.endWait(s, err)
	return true
}

// isBetweenChanges reports whether this is a moment to ship a database, whose main
// file is the first of set. SQLite starts a transaction's journal, a new round of
// its log and a checkpoint each by writing a file from its start.
func (v *Volume) isBetweenChanges(set []*cache.Entry, isStarting, isLate bool) bool {
	main := v.files[set[0].Node]
	if !main.isWritten() || v.meta.Totals().Volume.Settings.WriteMode == protocol.WriteThrough { // where each fsync waits for this
		return true
	}
	hasLog := false
	for _, e := range set[1:] {
		if hasLog = hasLog || sqliteset.IsLog(e); sqliteset.IsHotJournal(v.config.Blobs, e) {
			return min(main.idleFor(), v.files[e.Node].idleFor()) > stalledAfter
		}
	}
	return isStarting || !main.isAhead() || main.idleFor() > quietAfter || isLate && hasLog
}

// take starts the snapshots of a parcel's files. The caller holds changing.
func (v *Volume) take(c *cache.Cache, s *snapshot) (err error) {
	s.files, s.parcel.readAt = map[tree.ID]io.ReaderAt{}, c.Log.Extent().Last
	for _, file := range s.parcel.files {
		e, number := c.Entry(file.object), file.held.Blob
		switch removed := e == nil || !e.View().Exists(); {
		case removed && file.seq != 0: // what it held has gone into the main file, or been given up
			s.files[file.object] = bytes.NewReader(nil)
		case removed || e.Copy.Blob != number || v.snapshots.live[number] != nil:
			return content.ErrChanged
		case sqliteset.IsScratch(e):
			s.files[file.object], err = v.readScratch(number)
		default:
			var taken *blob.Snapshot
			if taken, err = v.config.Blobs.Snapshot(number); err == nil {
				v.snapshots.live[number], s.files[file.object], s.blobs = taken, taken, append(s.blobs, number)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// readScratch reads the file that SQLite maps. It is small, and is made anew at the next start.
func (v *Volume) readScratch(number uint64) (io.ReaderAt, error) {
	file, err := v.config.Blobs.Open(number)
	if err != nil {
		return nil, err
	}
	err = file.ArmMappings()
	data, readErr := io.ReadAll(io.LimitReader(file, bulkAbove))
	return bytes.NewReader(data), errors.Join(err, readErr, file.Close())
}

func (v *Volume) releaseSnapshot(s *snapshot) {
	if len(s.blobs) == 0 {
		return
	}
	defer v.config.Space.Changed.Raise()
	v.snapshots.changing.Lock()
	defer v.snapshots.changing.Unlock()
	for _, number := range s.blobs {
		v.growth.Add(-v.snapshots.live[number].Bytes())
		_ = v.snapshots.live[number].Close() // nothing in it is needed
		delete(v.snapshots.live, number)
	}
	s.blobs = nil
}

// offerSnapshots must come before a write to f at offset, with no lock held.
func (v *Volume) offerSnapshots(f *openFile, offset int64) {
	if offset == 0 && v.snapshots.waiting.Load() > 0 {
		v.meta.Lock()
		defer v.meta.Unlock()
		for _, s := range v.snapshots.wanted {
			v.trySnapshot(s, f, false)
		}
	}
}

// preserving runs a change to the bytes of f from one offset up to another.
func (v *Volume) preserving(f *openFile, from, to int64, change func() error) error {
	if !f.cached {
		return change()
	}
	v.snapshots.changing.RLock()
	defer v.snapshots.changing.RUnlock()
	if taken := v.snapshots.live[f.blob]; taken != nil {
		v.growth.Add(taken.Preserve(from, to))
	}
	defer f.changed.Store(new(time.Now()))
	return change()
}

// spoilSnapshot must come before a program can write a file that is not cached.
func (v *Volume) spoilSnapshot(f *openFile) {
	v.snapshots.changing.RLock()
	defer v.snapshots.changing.RUnlock()
	if taken := v.snapshots.live[f.blob]; taken != nil {
		taken.Spoil(content.ErrChanged)
	}
}
