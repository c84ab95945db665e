package kv

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
)

// ErrDamaged says that a store has lost commits, or cannot read them.
var ErrDamaged = errors.New("the store is damaged")

const (
	// suspectName is a file that has the next Open read the whole store.
	suspectName = "SUSPECT"
	// verifyUpTo is the size up to which every Open does, for it takes no time.
	verifyUpTo = 4 << 20
)

// damage is what has been found wrong with the tables of an open store.
type damage struct {
	dir   string
	once  sync.Once
	found chan struct{}
	first error
}

func (d *damage) note(info pebble.DataCorruptionInfo) {
	d.once.Do(func() {
		d.first = corrupt(info.Path, info.Details)
		_ = os.WriteFile(filepath.Join(d.dir, suspectName), nil, 0o600) // or else it is found again
		close(d.found)
	})
}

func corrupt(what string, cause error) error {
	line, _, _ := strings.Cut(cause.Error(), "\n")
	return fmt.Errorf("%w: %s is corrupt (%.200s)", ErrDamaged, what, line)
}

// explain turns Pebble's word for damage into ErrDamaged.
func explain(err error) error {
	if info := pebble.ExtractDataCorruptionInfo(err); info != nil {
		return corrupt(info.Path, info.Details)
	}
	return err
}

// Damaged is closed once a read, or Pebble's own upkeep, has met damage. The rest
// of the store works for a while yet, but it will not open again.
func (db *DB) Damaged() <-chan struct{} { return db.damage.found }

// Damage returns the first damage that was met, or nil.
func (db *DB) Damage() error {
	select {
	case <-db.damage.found:
		return db.damage.first
	default:
		return nil
	}
}

// openPebble takes a failure for damage, unless it is the system's.
func openPebble(dir string, options *pebble.Options) (*pebble.DB, error) {
	db, err := pebble.Open(dir, options)
	if errno, isErrno := errors.AsType[syscall.Errno](err); err == nil || isErrno && errno != syscall.ENOENT {
		return db, err
	}
	return nil, corrupt("one of its files", err)
}

// Verify reads every row, and fails with ErrDamaged if one is.
func (db *DB) Verify() error {
	// Unlike an iterator, this also reads the rows that newer ones hide.
	err := db.pebble.CheckLevels(nil)
	if pebble.IsCorruptionError(err) && db.Damage() == nil {
		return corrupt("one of its tables", err)
	}
	if damage := db.Damage(); damage != nil {
		return damage
	}
	return err
}

func (db *DB) verifyIfDue() error {
	suspect := filepath.Join(db.damage.dir, suspectName)
	_, err := os.Stat(suspect)
	if errors.Is(err, fs.ErrNotExist) {
		if db.pebble.Metrics().Table.Local.LiveSize > verifyUpTo {
			return nil
		}
		return db.Verify()
	}
	if err := db.Verify(); err != nil {
		return err
	}
	return os.Remove(suspect)
}
