package kv

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/datadir"
)

func openBeside(t *testing.T, dir string, sync func(cut func()) error) *DB {
	t.Helper()
	db, err := OpenBeside(dir, Neighbors{Ballast: NewBallast(filepath.Join(t.TempDir(), "ballast")), Sync: sync}, quiet)
	check(t, err)
	return db
}

func noNeighbors(cut func()) error {
	cut()
	return nil
}

// crashCopy returns the files of an open store, as a crash would leave them at best.
func crashCopy(t *testing.T, db *DB, reboot bool) string {
	t.Helper()
	// Pebble deletes files in the background.
	db.pebble.TestOnlyWaitForCleaning()
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS(db.damage.dir)))
	if reboot {
		w, err := readWitness(dir)
		check(t, err)
		check(t, w.change(true, func(t *testimony) { t.Running = &datadir.Mounting{Boot: "an earlier one"} }))
		check(t, w.close())
	}
	return dir
}

func TestPowerLossGoesBackToTheLastSyncAndAKillDoesNot(t *testing.T) {
	t.Parallel()
	var db *DB
	during := func() {}
	db = openBeside(t, t.TempDir(), func(cut func()) error {
		cut()
		during()
		return nil
	})
	check(t, db.Resume())
	put(t, db, "a", "synced")
	during = func() { put(t, db, "b", "after the cut") }
	check(t, db.Sync())
	during = func() {}

	for ending, rows := range map[Ending]string{PowerLost: "a=synced", Killed: "a=synced b=after the cut"} {
		dir := crashCopy(t, db, ending == PowerLost)
		// Until Resume, the next start has the same to do.
		for _, want := range []Ending{ending, ending, Closed} {
			after := openBeside(t, dir, noNeighbors)
			if wantRows(t, after, rows); after.LastRun() != want {
				t.Errorf("the last run ended as %d, want %d", after.LastRun(), want)
			}
			if _, err := os.Stat(filepath.Join(dir, "again")); err == nil {
				check(t, after.Resume())
			}
			check(t, errors.Join(after.Close(), os.WriteFile(filepath.Join(dir, "again"), nil, 0o600)))
		}
	}
	check(t, db.Close())
}

func TestAFlushSyncsTheNeighborsFirst(t *testing.T) {
	t.Parallel()
	dir, tables := t.TempDir(), []int{}
	db := openBeside(t, dir, func(cut func()) error {
		found, err := filepath.Glob(filepath.Join(dir, "*.sst"))
		tables = append(tables, len(found))
		cut()
		return err
	})
	put(t, db, "a", "flushed")
	check(t, errors.Join(db.pebble.Flush(), db.Close()))
	if got := fmt.Sprint(tables); got != "[0 1]" {
		t.Errorf("the syncs saw %s tables, want none at the flush and one at the close", got)
	}
}

// Whatever happens to one of its files, a store has all that was synced or says so.
func TestDamageIsNeverSilent(t *testing.T) {
	t.Parallel()
	db, err := Open(t.TempDir(), quiet)
	check(t, err)
	defer db.Close()
	var rows []string
	for i := range 9 {
		rows = append(rows, fmt.Sprintf("%d=word %d", i, i))
		put(t, db, fmt.Sprint(i), fmt.Sprint("word ", i))
		if i == 4 {
			check(t, db.pebble.Flush())
		}
	}
	check(t, db.Sync())
	random := rand.New(rand.NewPCG(1, 2))
	harms := map[string]func(path string, data []byte) error{
		"deleted": func(path string, _ []byte) error { return os.Remove(path) },
		"emptied": func(path string, _ []byte) error { return os.Truncate(path, 0) },
		"halved":  func(path string, data []byte) error { return os.Truncate(path, int64(len(data)/2)) },
		"zeroed":  func(path string, data []byte) error { return os.WriteFile(path, make([]byte, len(data)), 0o600) },
		"flipped": func(path string, data []byte) error {
			if len(data) > 0 {
				data[random.IntN(min(len(data), 60))] ^= 4
			}
			return os.WriteFile(path, data, 0o600)
		},
	}
	files, err := os.ReadDir(crashCopy(t, db, false))
	check(t, err)
	for _, file := range files {
		for harm, do := range harms {
			t.Run(file.Name()+" "+harm, func(t *testing.T) {
				dir := crashCopy(t, db, false)
				data, err := os.ReadFile(filepath.Join(dir, file.Name()))
				check(t, errors.Join(err, do(filepath.Join(dir, file.Name()), data)))
				for range 2 { // opening must not hide it
					if after, err := Open(dir, quiet); err == nil {
						wantRows(t, after, strings.Join(rows, " "))
						check(t, after.Close())
					} else if !errors.Is(err, ErrDamaged) {
						t.Fatal(err)
					}
				}
			})
		}
	}
}

func TestDamageInALargeStoreIsFoundByAReadAndRemembered(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	db, err := Open(dir, quiet)
	check(t, err)
	noise, word := rand.NewChaCha8([32]byte{}), make([]byte, verifyUpTo/32)
	for i := range 48 {
		_, _ = noise.Read(word)
		put(t, db, fmt.Sprint(i), string(word))
	}
	check(t, errors.Join(db.pebble.Flush(), db.Close()))
	tables, _ := filepath.Glob(filepath.Join(dir, "*.sst"))
	for _, table := range tables {
		file, err := os.OpenFile(table, os.O_WRONLY, 0)
		check(t, err)
		_, err = file.WriteAt([]byte("damage"), 1000)
		check(t, errors.Join(err, file.Close()))
	}

	db, err = Open(dir, quiet)
	check(t, err)
	err = db.View(scope, func(tx *Tx) error {
		for range words.Scan(tx, nil, nil) {
			continue
		}
		return nil
	})
	if !errors.Is(err, ErrDamaged) || !errors.Is(db.Damage(), ErrDamaged) {
		t.Errorf("reading gives %v, and the store says %v", err, db.Damage())
	}
	check(t, db.Close())
	if _, err := Open(dir, quiet); !errors.Is(err, ErrDamaged) {
		t.Errorf("opening it again gives %v", err)
	}
}
