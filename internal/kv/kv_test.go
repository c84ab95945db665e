package kv

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"testing"
)

const words Table[string] = 'w'

var (
	scope = []byte{'s', 0xff}
	quiet = slog.New(slog.DiscardHandler)
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func put(t *testing.T, db *DB, key, word string) {
	t.Helper()
	check(t, db.Update(scope, func(tx *Tx) error {
		words.Put(tx, []byte(key), word)
		return nil
	}))
}

func wantRows(t *testing.T, db *DB, want string) {
	t.Helper()
	var rows []string
	check(t, db.View(scope, func(tx *Tx) error {
		for key, word := range words.Scan(tx, nil, nil) {
			rows = append(rows, fmt.Sprintf("%s=%s", key, word))
		}
		return nil
	}))
	if got := strings.Join(rows, " "); got != want {
		t.Errorf("the rows are %q, want %q", got, want)
	}
}

// What is in the files while the store is open is what kill -9 leaves.
func TestACommitIsInTheKernelWhenItReturns(t *testing.T) {
	dir, copied := t.TempDir(), t.TempDir()
	db, err := Open(dir, quiet)
	check(t, err)
	defer db.Close()
	put(t, db, "a", "\xff")
	check(t, os.CopyFS(copied, os.DirFS(dir)))
	after, err := Open(copied, quiet)
	check(t, err)
	defer after.Close()
	wantRows(t, after, "a=\xff")
}

func TestAFailedTransactionCommitsNothing(t *testing.T) {
	db, err := OpenMemory()
	check(t, err)
	defer db.Close()
	put(t, db, "a", "text")
	failure := errors.New("failure")
	err = db.Update(scope, func(tx *Tx) error {
		words.Put(tx, []byte("b"), "lost")
		return failure
	})
	if !errors.Is(err, failure) {
		t.Errorf("a failure became %v", err)
	}
	err = db.Update(scope, func(tx *Tx) error {
		words.Put(tx, []byte("c"), "lost")
		Table[int](words).Get(tx, []byte("a"))
		return nil
	})
	if err == nil || !strings.Contains(err.Error(), "damaged") {
		t.Errorf("an unreadable row gives %v", err)
	}
	wantRows(t, db, "a=text")
}
