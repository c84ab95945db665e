package volume

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// longestRest bounds how long a large and busy database waits between two versions.
const longestRest = 30 * time.Second

// readParcel is readAtOnce, but reads a database from a snapshot if it can. The
// readings are good until release is called, which it must be in any case.
func (v *Volume) readParcel(ctx context.Context, parcel *Parcel, files []*outgoing) (readings []reading, release func(), err error) {
	v.meta.Lock()
	parcel.readAt = v.meta.Extent().Last
	v.meta.Unlock()
	taken, release, err := v.snapshot(ctx, parcel)
	if err != nil {
		return nil, release, err
	} else if taken == nil {
		readings, err = v.readAtOnce(ctx, parcel, files)
		return readings, release, err
	}
	started := time.Now()
	for _, file := range files {
		r := reading{outgoing: file, File: content.File{Data: taken[file.object]}}
		if r.Manifest, err = content.ScanFile(ctx, r.Data, content.MaxSize, content.Ref{}, nil); err != nil {
			return nil, release, err
		}
		r.isSQLite = sqliteset.HasHeader(r.Data)
		readings = append(readings, r)
	}
	return readings, release, v.restIfBusy(parcel, min(restFactor*time.Since(started), longestRest))
}

// restIfBusy keeps a large database that has changed again from being read all the time.
func (v *Volume) restIfBusy(parcel *Parcel, rest time.Duration) error {
	v.meta.Lock()
	defer v.meta.Unlock()
	return v.meta.View(func(c *cache.Cache) error {
		for _, file := range parcel.files {
			if file.seq != 0 && file.held.Size > bulkAbove && c.Log.Ledger(file.object).Store != file.seq {
				v.hold(file.object, rest, "")
			}
		}
		return nil
	})
}

// checkSet fails with content.ErrChanged if a database has gained a file, or has
// changed one that its parcel takes to be unchanged. That change is logged now,
// so that the next parcel has it.
func (v *Volume) checkSet(parcel *Parcel) error {
	var set []*cache.Entry
	err := v.meta.View(func(c *cache.Cache) error {
		for _, file := range parcel.files {
			if e := c.Entry(file.object); set == nil && e != nil && e.View().Exists() {
				set = sqliteset.Of(v.config.Blobs, c, e)
			}
		}
		return nil
	})
	for _, e := range set {
		i := slices.IndexFunc(parcel.files, func(file *outgoing) bool { return file.object == e.ID() })
		if i >= 0 && parcel.files[i].seq != 0 || sqliteset.IsNeedless(v.config.Blobs, e) {
			continue
		}
		f := v.files[e.Node]
		if i < 0 || e.Copy.Unsent || e.Copy.Content != parcel.files[i].held.Content || f.isAhead() {
			if err = errors.Join(err, content.ErrChanged); f.isWritten() && !v.isDrafting(e.Node) {
				err = errors.Join(err, v.noteWrites(e.Node, f))
			}
		}
	}
	return err
}

// SQLite removes a journal or a log once the main file no longer needs it. So at
// Vice the removal and that version of the main file must come in one batch.

// pendingMain returns the main file whose companion r removes, if it has a store in the log.
func (v *Volume) pendingMain(c *cache.Cache, r tree.Record) *cache.Entry {
	if r.Op != tree.OpRemove || r.Kind != tree.File {
		return nil
	}
	if name, isCompanion := sqliteset.MainName(r.From); isCompanion {
		if main := c.Find(name); main != nil && c.Log.Ledger(main.ID()).Store != 0 && sqliteset.IsMain(v.config.Blobs, main) {
			return main
		}
	}
	return nil
}

// awaitsMain reports whether entry removes a companion that the main file at Vice
// would still need after this batch.
func (s *selection) awaitsMain(c *cache.Cache, entry changelog.Entry) bool {
	main := s.v.pendingMain(c, entry.Record)
	if main == nil {
		return false
	}
	file := s.v.outbox.files[main.ID()]
	return file == nil || !file.shipped || s.torn[main.ID()] || file.parcel.readAt < entry.Seq
}

// needDatabase adds to the batch's needs what must come with entry, which it has taken.
func (s *selection) needDatabase(c *cache.Cache, entry changelog.Entry) {
	need := func(seq changelog.Seq, main tree.ID) {
		if seq != 0 && !s.taken[seq] {
			s.needs[seq] = main
		}
	}
	r := entry.Record
	if main := s.v.pendingMain(c, r); main != nil {
		need(s.v.outbox.files[main.ID()].seq, main.ID())
	}
	file, o := s.v.outbox.files[r.Object], c.Object(r.Object)
	if file == nil || !file.isSQLite || !o.Exists() || !needsContents(r) {
		return
	}
	for _, name := range protocol.DatabaseNames(o.Links[0]) {
		if old := c.FindBase(name); old != nil && name != o.Links[0] {
			if removal := c.Log.Ledger(old.ID()).Removal; removal <= file.parcel.readAt {
				need(removal, r.Object)
			}
		}
	}
}
