package kv

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// gather opens a new store in to, with what can be read of the tables and then of the logs.
// It needs no manifest, and reports whether it has met no damage.
func (w *wreck) gather(to string) (db *pebble.DB, isWhole bool, err error) {
	options := optionsFor(vfs.Default, memTableSize, w.logger)
	options.DisableWAL = true
	if db, err = pebble.Open(to, options); err != nil {
		return nil, false, err
	}
	hasAllTables, err := w.gatherTables(db)
	var hasAllLogs bool
	if err == nil {
		hasAllLogs, err = w.gatherLogs(db)
	}
	if err != nil {
		return nil, false, errors.Join(err, db.Close())
	}
	return db, hasAllTables && hasAllLogs, nil
}

// gatherLogs applies the last unbroken run of commits. Pebble keeps some old logs to reuse
// their files, and one of those would undo what came between it and the next.
func (w *wreck) gatherLogs(db *pebble.DB) (isWhole bool, err error) {
	var (
		run  []logRecord
		next pebble.SeqNum
	)
	isWhole = w.testimony == nil || w.hasSynced(isLog)
	for _, name := range w.names {
		if !isLog(name) {
			continue
		}
		for record := range readLog(w.read(name), logNumber(name)) {
			head, _ := batchrepr.ReadHeader(record.batch)
			if isWhole = isWhole && record.isSound; isWhole && head.SeqNum != next {
				run = nil
			}
			run, next = append(run, record), head.SeqNum+pebble.SeqNum(head.Count)
		}
	}
	if w.lastRun == Killed {
		for record := range readRecent(w.read(recentName)) {
			run, isWhole = append(run, record), isWhole && record.isSound
		}
	}
	for _, record := range run {
		if err := applyLegible(db, record); err != nil {
			return false, err
		}
	}
	return isWhole, nil
}

// applyLegible commits the writes of a record, as far as they can be read.
func applyLegible(db *pebble.DB, record logRecord) error {
	batch := db.NewBatch()
	defer func() { _ = batch.Close() }() // fails only when closed twice
	for reader := batchrepr.Read(record.batch); ; {
		kind, key, value, more, err := reader.Next()
		switch {
		case err != nil || !more:
			return batch.Commit(pebble.NoSync)
		case kind == pebble.InternalKeyKindSet && decoding.Wellformed(value) == nil:
			err = batch.Set(key, value, nil)
		case kind == pebble.InternalKeyKindDelete:
			err = batch.Delete(key, nil)
		case kind == pebble.InternalKeyKindRangeDelete && record.isSound:
			err = batch.DeleteRange(key, value, nil)
		}
		if err != nil {
			return err
		}
	}
}

// version is a row, or its deletion, as a table has it.
type version struct {
	key, data []byte
	seq       pebble.SeqNum
}

// clearing deletes the versions before seq of the keys from start up to end.
type clearing struct {
	start, end []byte
	seq        pebble.SeqNum
}

// tableReader goes through a table, and around a damaged block.
type tableReader struct {
	reader *sstable.Reader
	rows   sstable.Iterator
	// current has no key at the end.
	current   version
	isDamaged bool
}

// gatherTables commits the newest version of each row.
func (w *wreck) gatherTables(db *pebble.DB) (isWhole bool, err error) {
	var (
		tables    []*tableReader
		clearings []clearing
	)
	isWhole = true
	for _, name := range w.names {
		if !isTable(name) {
			continue
		}
		table, err := w.openTable(name)
		if err != nil {
			isWhole = false
			continue
		}
		defer table.close()
		tables, clearings = append(tables, table), append(clearings, table.clearings()...)
	}
	for left := slices.Clone(tables); ; {
		if left = slices.DeleteFunc(left, func(t *tableReader) bool { return t.current.key == nil }); len(left) == 0 {
			return isWhole && !slices.ContainsFunc(tables, func(t *tableReader) bool { return t.isDamaged }), nil
		}
		newest := slices.MinFunc(left, func(a, b *tableReader) int {
			return cmp.Or(bytes.Compare(a.current.key, b.current.key), cmp.Compare(b.current.seq, a.current.seq))
		}).current
		if newest.data != nil && !slices.ContainsFunc(clearings, newest.isClearedBy) {
			if err := db.Set(newest.key, newest.data, pebble.NoSync); err != nil {
				return false, err
			}
		}
		for _, table := range left {
			for bytes.Equal(table.current.key, newest.key) {
				table.advance()
			}
		}
	}
}

func (v version) isClearedBy(c clearing) bool {
	return v.seq < c.seq && bytes.Compare(c.start, v.key) <= 0 && bytes.Compare(v.key, c.end) < 0
}

func (w *wreck) openTable(name string) (*tableReader, error) {
	file, err := vfs.Default.Open(filepath.Join(w.dir, name))
	if err != nil {
		return nil, err
	}
	readable, err := sstable.NewSimpleReadable(file)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	options := optionsFor(vfs.Default, memTableSize, w.logger)
	options.EnsureDefaults()
	t := new(tableReader)
	if t.reader, err = sstable.NewReader(context.Background(), readable, options.MakeReaderOptions()); err != nil {
		return nil, errors.Join(err, readable.Close())
	}
	if t.rows, err = t.reader.NewIter(sstable.NoTransforms, nil, nil, sstable.AssertNoBlobHandles); err != nil {
		return nil, errors.Join(err, t.reader.Close())
	}
	t.advance()
	return t, nil
}

func (t *tableReader) close() {
	_, _ = t.rows.Close(), t.reader.Close() // they repeat the damage that has been met
}

func (t *tableReader) clearings() (all []clearing) {
	spans, err := t.reader.NewRawRangeDelIter(context.Background(), sstable.NoFragmentTransforms, sstable.ReadEnv{})
	if err != nil || spans == nil {
		t.isDamaged = t.isDamaged || err != nil
		return nil
	}
	defer spans.Close()
	span, err := spans.First()
	for ; span != nil; span, err = spans.Next() {
		all = append(all, clearing{start: bytes.Clone(span.Start), end: bytes.Clone(span.End), seq: span.LargestSeqNum()})
	}
	t.isDamaged = t.isDamaged || err != nil
	return all
}

// advance moves to the next version, or at the start to the first.
func (t *tableReader) advance() {
	step := t.rows.Next
	if t.current.key == nil {
		step = t.rows.First
	}
	row := step()
	if row == nil && t.rows.Error() != nil && !t.isDamaged {
		t.isDamaged = true
		// The keys of a damaged block are unknown, so the first key after it is found from the end.
		var after []byte
		for row = t.rows.Last(); row != nil; row = t.rows.Prev() {
			after = append(after[:0], row.K.UserKey...)
		}
		if bytes.Compare(after, t.current.key) > 0 {
			row = t.rows.SeekGE(after, 0)
		}
	}
	if t.current = (version{}); row == nil {
		return
	}
	t.current = version{key: bytes.Clone(row.K.UserKey), seq: row.K.SeqNum()}
	if kind := row.Kind(); kind == pebble.InternalKeyKindSet || kind == pebble.InternalKeyKindSetWithDelete {
		data, _, err := row.Value(nil)
		t.current.data, t.isDamaged = bytes.Clone(data), t.isDamaged || err != nil
	}
}
