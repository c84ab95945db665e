package kv

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
)

// tail is the commits after the last sync that a machine has left on its disk. That is all
// of them if it shut down in order after the process had died. Nothing else tells such a
// reboot from a loss of power.
type tail struct {
	records []logRecord
	// logs are the parts of the logs that end with those, and recentLength is that of RECENT.
	logs         map[string]prefix
	recentLength int
}

// readTail returns the unbroken run of commits that follows what the witness says is synced.
func readTail(w *witness) (*tail, error) {
	entries, err := os.ReadDir(w.dir)
	if err != nil {
		return nil, err
	}
	var names []string
	for _, entry := range entries {
		if logNumber(entry.Name()) >= max(w.newestLog(), 1) {
			names = append(names, entry.Name())
		}
	}
	slices.SortFunc(names, byLogNumber)
	var (
		t    = &tail{logs: map[string]prefix{}}
		next pebble.SeqNum
	)
	for _, name := range names {
		data, err := os.ReadFile(filepath.Join(w.dir, name))
		if err != nil {
			return nil, err
		}
		for record := range readLog(data, logNumber(name)) {
			head, _ := batchrepr.ReadHeader(record.batch)
			if !record.isSound || next != 0 && head.SeqNum != next {
				return t, nil
			}
			next = head.SeqNum + pebble.SeqNum(head.Count)
			if int64(record.end) > w.Files[name].Length {
				t.records = append(t.records, record)
				t.logs[name] = t.logs[name].with(data[t.logs[name].Length:record.end])
			}
		}
	}
	return t, t.addRecent(w.dir, next)
}

// addRecent adds the commits that were waiting for Pebble when its next number was next.
func (t *tail) addRecent(dir string, next pebble.SeqNum) error {
	data, err := os.ReadFile(filepath.Join(dir, recentName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for record := range readRecent(data) {
		if head, _ := batchrepr.ReadHeader(record.batch); !record.isSound || next == 0 || head.SeqNum != next {
			break
		}
		t.records, t.recentLength = append(t.records, record), record.end
	}
	return err
}

// isVouchedFor asks vouch about the rows that the tail has written.
func (t *tail) isVouchedFor(vouch func(rows *DB) bool) (bool, error) {
	rows, err := OpenMemory()
	if err != nil {
		return false, err
	}
	for _, record := range t.records {
		err = errors.Join(err, applyLegible(rows.pebble, record))
	}
	isVouchedFor := err == nil && vouch(rows)
	return isVouchedFor, errors.Join(err, rows.Close())
}

// keepTail has the witness count the tail as synced, if vouch agrees, and then reports that RECENT is to be replayed.
func keepTail(w *witness, vouch func(rows *DB) bool) (hasRecent bool, err error) {
	t, err := readTail(w)
	if err != nil || len(t.records) == 0 {
		return false, err
	}
	if isVouchedFor, err := t.isVouchedFor(vouch); err != nil || !isVouchedFor {
		return false, err
	}
	maps.Copy(w.Files, t.logs)
	if t.recentLength == 0 {
		return false, nil
	}
	if err := os.Truncate(filepath.Join(w.dir, recentName), int64(t.recentLength)); err != nil {
		return false, fmt.Errorf("keeping the last commits: %w", err)
	}
	return true, nil
}
