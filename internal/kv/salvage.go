package kv

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// wreck is a store that does not open. Nothing here changes its files.
type wreck struct {
	dir    string
	logger *slog.Logger
	// names are those of its files, with the logs in their order.
	names []string
	// testimony is nil if the witness is lost.
	testimony *testimony
	lastRun   Ending
}

func openWreck(dir string, logger *slog.Logger) (*wreck, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	w := &wreck{dir: dir, logger: logger}
	for _, entry := range entries {
		w.names = append(w.names, entry.Name())
	}
	slices.SortStableFunc(w.names, byLogNumber)
	if witness, err := readWitness(dir); err == nil && witness.exists() {
		w.testimony, w.lastRun = &witness.testimony, witness.lastRun()
		return w, witness.close()
	}
	return w, nil
}

// read returns as much of a file as the disk gives.
func (w *wreck) read(name string) []byte {
	data, _ := os.ReadFile(filepath.Join(w.dir, name)) // what is missing shows as damage
	return data
}

// hasSynced reports whether the files that match hold all that the witness says of them.
func (w *wreck) hasSynced(matches func(name string) bool) bool {
	if w.testimony == nil {
		return false
	}
	files := maps.Clone(w.testimony.Files)
	maps.DeleteFunc(files, func(name string, _ prefix) bool { return !matches(name) })
	return (&witness{dir: w.dir, testimony: testimony{Files: files}}).check() == nil
}

// Salvage makes a store in the new directory to, with the commits that precede the damage of
// the store in from. It opens as after a loss of power. Salvage fails with ErrDamaged if
// the damage is in a table, whose rows are of all times.
func Salvage(from, to string, logger *slog.Logger) error {
	w, err := openWreck(from, logger)
	if err != nil {
		return err
	}
	if err := os.Mkdir(to, 0o700); err != nil {
		return err
	}
	var db *pebble.DB
	if w.hasSynced(isManifest) {
		db, err = w.openUpToDamage(to)
	} else {
		db, err = w.openWithoutManifest(to)
	}
	if err != nil {
		return err
	}
	if err := errors.Join(db.Flush(), db.Close()); err != nil {
		return err
	}
	behind := &witness{dir: to, testimony: testimony{Files: map[string]prefix{}, IsBehind: true}}
	return errors.Join(behind.create(), behind.close())
}

// openUpToDamage opens a copy of the store whose logs end at the first damage.
func (w *wreck) openUpToDamage(to string) (*pebble.DB, error) {
	for _, name := range w.names {
		var err error
		switch {
		case isTable(name): // Pebble never changes one
			err = os.Link(filepath.Join(w.dir, name), filepath.Join(to, name))
		case name != witnessName && name != recentName && name != suspectName:
			err = os.WriteFile(filepath.Join(to, name), w.read(name), 0o600)
		}
		if err != nil {
			return nil, err
		}
	}
	// A lost log must be met in its turn too.
	for name := range w.testimony.Files {
		if isLog(name) && !slices.Contains(w.names, name) {
			if err := os.WriteFile(filepath.Join(to, name), nil, 0o600); err != nil {
				return nil, err
			}
		}
	}
	logs := &cutLogsFS{FS: vfs.Default, wreck: w}
	options := optionsFor(logs, memTableSize, w.logger)
	options.ErrorIfNotExists = true
	options.EventListener = &pebble.EventListener{DataCorruption: func(pebble.DataCorruptionInfo) {}} // the check below says so
	db, err := openPebble(to, options)
	if err != nil {
		return nil, err
	}
	if err = db.CheckLevels(nil); err != nil {
		err = corrupt("one of its tables", err)
	} else if !logs.isCut {
		err = w.replayRecent(db)
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

func (w *wreck) replayRecent(db *pebble.DB) error {
	if w.lastRun != Killed {
		return nil
	}
	for record := range readRecent(w.read(recentName)) {
		if !record.isSound {
			break
		}
		if err := applyLegible(db, record); err != nil {
			return err
		}
	}
	return nil
}

// cutLogsFS cuts each log short as Pebble opens it, from the first damage on. Only Pebble
// knows which logs it still needs, and damage in any other costs nothing.
type cutLogsFS struct {
	vfs.FS
	wreck *wreck
	isCut bool
}

func (c *cutLogsFS) Open(path string, options ...vfs.OpenOption) (vfs.File, error) {
	if name := filepath.Base(path); isLog(name) {
		var length int
		if !c.isCut {
			length = soundLength(readLog(c.wreck.read(name), logNumber(name)))
			c.isCut = !c.wreck.hasSynced(func(other string) bool { return other == name })
		}
		if err := os.Truncate(path, int64(length)); err != nil {
			return nil, err
		}
	}
	return c.FS.Open(path, options...)
}

// openWithoutManifest makes a store of the rows of the tables and the logs, if all can be read.
func (w *wreck) openWithoutManifest(to string) (*pebble.DB, error) {
	db, isWhole, err := w.gather(to)
	if err == nil && !isWhole {
		return nil, errors.Join(fmt.Errorf("%w in more than its manifest", ErrDamaged), db.Close())
	}
	return db, err
}

// Remains opens a store in the new directory to, with every row that can still be read of
// the store in from, also after the damage. Any row may be missing, old or wrong, so read
// them with Table.Legible, and only to tell people what was there.
func Remains(from, to string, logger *slog.Logger) (*DB, error) {
	w, err := openWreck(from, logger)
	if errors.Is(err, fs.ErrNotExist) {
		w = &wreck{dir: from, logger: logger}
	} else if err != nil {
		return nil, err
	}
	db, _, err := w.gather(to)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(db.Flush(), db.Close()); err != nil {
		return nil, err
	}
	fresh := &witness{dir: to, testimony: testimony{Files: map[string]prefix{}}}
	if err := errors.Join(fresh.create(), fresh.close()); err != nil {
		return nil, err
	}
	return Open(to, logger)
}
