package kv

import (
	"errors"
	"testing"
)

func TestMemoHasOnlyWhatWasCommitted(t *testing.T) {
	db, err := OpenMemory()
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	var (
		memo    = &Memo[string]{Table: 'm'}
		scope   = []byte("s")
		dropped = errors.New("dropped")
	)
	// There are more rows than slots, and some are written behind the memo's back.
	for i := range uint64(1000) {
		key, want := Number(i%300), string(Number(i))
		err := db.Update(scope, func(tx *Tx) error {
			if i%2 == 0 {
				memo.Put(tx, key, want)
			} else {
				memo.Table.Put(tx, key, want)
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
		err = db.Update(scope, func(tx *Tx) error {
			memo.Put(tx, key, "never committed")
			return dropped
		})
		if !errors.Is(err, dropped) {
			t.Fatal(err)
		}
		err = db.View(scope, func(tx *Tx) error {
			for range 2 {
				if got, found := memo.Get(tx, key); !found || got != want {
					t.Fatalf("row %x is %q, want %q", key, got, want)
				}
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
}
