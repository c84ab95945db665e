package kv

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func wordsOf(t *testing.T, db *DB) (rows []string) {
	t.Helper()
	check(t, errors.Join(db.View(scope, func(tx *Tx) error {
		for key, word := range words.Legible(tx) {
			rows = append(rows, fmt.Sprintf("%s=%.9s", key, word))
		}
		return nil
	}), db.Close()))
	return rows
}

func TestSalvageKeepsWhatPrecedesTheDamage(t *testing.T) {
	t.Parallel()
	db := openBeside(t, t.TempDir(), noNeighbors)
	defer db.Close()
	check(t, db.Resume())
	var all []string
	put(t, db, "0", "replaced")
	check(t, errors.Join(db.Sync(), db.pebble.Flush()))
	// Rows 0 to 2 end in tables, 3 to 5 in a log of several blocks, and 6 to 8 in RECENT.
	for i := range 9 {
		all = append(all, fmt.Sprintf("%d=word %d...", i, i))
		put(t, db, fmt.Sprint(i), fmt.Sprint("word ", i, strings.Repeat(".", 20<<10), "end ", i))
		if i < 6 {
			check(t, db.Sync())
		}
		if i == 2 {
			check(t, db.pebble.Flush())
		}
	}
	for _, test := range []struct {
		files, at string
		kept      int
	}{{"*.log", "end 3", 3}, {"*.log", "end 5", 5}, {"*.log", "end 1", 9}, {recentName, "end 7", 7}, {"MANIFEST-*", "leveldb", 9}, {witnessName, ".log", 6}} {
		from := crashCopy(t, db, false)
		paths, err := filepath.Glob(filepath.Join(from, test.files))
		check(t, err)
		for _, path := range paths {
			data, err := os.ReadFile(path)
			check(t, err)
			if at := strings.Index(string(data), test.at); at >= 0 {
				data[at] ^= 1
				check(t, os.WriteFile(path, data, 0o600))
			}
		}
		to := filepath.Join(t.TempDir(), "sound")
		check(t, Salvage(from, to, quiet))
		sound := openBeside(t, to, noNeighbors)
		if sound.LastRun() != PowerLost {
			t.Errorf("%+v: the last run ended as %d", test, sound.LastRun())
		}
		if got := wordsOf(t, sound); !slices.Equal(got, all[:test.kept]) {
			t.Errorf("%+v: the sound store has %q", test, got)
		}
		remains, err := Remains(from, filepath.Join(t.TempDir(), "remains"), quiet)
		check(t, err)
		if got := wordsOf(t, remains); !slices.Equal(got, all) && test.files != witnessName {
			t.Errorf("%+v: the remains have %q", test, got)
		}
	}
}

func FuzzLogs(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x00\x0e\x00\x05\x01\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\x00\x01"))
	f.Add(make([]byte, 30))
	f.Fuzz(func(t *testing.T, data []byte) {
		if max(soundLength(readLog(data, 1)), soundLength(readRecent(data))) > len(data) {
			t.Error("a record ends beyond its file")
		}
	})
}
