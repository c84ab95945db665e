package kv

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// step does one random thing in a transaction, and to the map that stands for it.
func step(t *rapid.T, tx *Tx, model map[string]string) {
	keys := rapid.StringMatching("[abc]{0,3}")
	switch key := keys.Draw(t, "key"); rapid.SampledFrom([]string{"put", "put", "put", "delete", "delete", "get", "scan", "scan", "fill", "clear"}).Draw(t, "verb") {
	case "put":
		model[key] = strings.Repeat(keys.Draw(t, "word"), rapid.SampledFrom([]int{1, 2, 2000, 9000}).Draw(t, "times"))
		words.Put(tx, []byte(key), model[key])
	case "fill":
		for i := range 20 {
			model[fmt.Sprint(key, i)] = "one of many"
			words.Put(tx, fmt.Append(nil, key, i), "one of many")
		}
	case "delete":
		delete(model, key)
		words.Delete(tx, []byte(key))
	case "clear":
		clear(model)
		tx.Clear()
	case "get":
		want, exists := model[key]
		if got, found := words.Get(tx, []byte(key)); got != want || found != exists {
			t.Fatalf("%q is %.9q, %t; want %.9q, %t", key, got, found, want, exists)
		}
	case "scan":
		var got, want []string
		from, most := keys.Draw(t, "from"), rapid.IntRange(1, 20).Draw(t, "most")
		for _, name := range slices.Sorted(maps.Keys(model)) {
			if strings.HasPrefix(name, key) && name >= key+from && len(want) < most {
				want = append(want, name+"="+model[name])
			}
		}
		for rest, word := range words.Scan(tx, []byte(key), []byte(from)) {
			// The scan must not see this.
			next := key + string(rest) + "a"
			model[next] = "new"
			words.Put(tx, []byte(next), "new")
			if got = append(got, key+string(rest)+"="+word); len(got) == most {
				break
			}
		}
		if !slices.Equal(got, want) {
			t.Fatalf("the scan gives %.9q, want %.9q", got, want)
		}
	}
}

func TestBufferedTransactionsActLikeAMap(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		db, err := OpenMemory()
		if err != nil {
			t.Fatal(err)
		}
		defer db.Close()
		committed := map[string]string{}
		for range 40 {
			model, outcome := maps.Clone(committed), rapid.SampledFrom([]error{nil, nil, nil, os.ErrInvalid}).Draw(t, "outcome")
			err := db.Update(scope, func(tx *Tx) error {
				for range rapid.IntRange(1, 5).Draw(t, "steps") {
					step(t, tx, model)
				}
				return outcome
			})
			if !errors.Is(err, outcome) {
				t.Fatalf("the transaction gives %v, want %v", err, outcome)
			} else if err == nil {
				committed = model
			}
		}
	})
}

func TestUpdateInPartsHoldsFewRows(t *testing.T) {
	t.Parallel()
	db, err := OpenMemory()
	check(t, err)
	defer db.Close()
	const rows = 3*partRows + 1
	check(t, db.UpdateInParts(scope, func(tx *Tx) error {
		for i := range uint64(rows) {
			words.Put(tx, Number(i), "word")
		}
		if held := tx.rows.own.Len(); held != 1 {
			t.Errorf("it holds %d rows, want only the last", held)
		}
		return nil
	}))
	deleted := 0
	for range 2 { // the second finds none
		check(t, db.UpdateInParts(scope, func(tx *Tx) error {
			for key := range words.Scan(tx, nil, nil) {
				words.Delete(tx, key)
				deleted++
			}
			return nil
		}))
	}
	if deleted != rows {
		t.Errorf("%d rows were there to delete, want %d", deleted, rows)
	}
}

func TestWaitingCommitsAfterAKill(t *testing.T) {
	t.Parallel()
	db := openBeside(t, t.TempDir(), noNeighbors)
	defer db.Close()
	check(t, db.Resume())
	put(t, db, "a", "first")
	first := int(db.buffer.recent.size)
	put(t, db, "b", "second")
	whole, err := os.ReadFile(filepath.Join(db.damage.dir, recentName))
	check(t, err)
	reopen := func(recent []byte) (*DB, error) {
		dir := crashCopy(t, db, false)
		check(t, os.WriteFile(filepath.Join(dir, recentName), recent, 0o600))
		return Open(dir, quiet)
	}
	for length, want := range map[int]string{1: "", first: "a=first", first + 5: "a=first", len(whole) - 1: "a=first", len(whole): "a=first b=second"} {
		after, err := reopen(whole[:length])
		check(t, err)
		wantRows(t, after, want)
		check(t, after.Close())
	}
	for _, at := range []int{0, 5, 9, first - 1, first + 3, len(whole) - 1} {
		flipped := slices.Clone(whole)
		flipped[at] ^= 0x40
		if _, err := reopen(flipped); !errors.Is(err, ErrDamaged) {
			t.Errorf("damage at byte %d gives %v", at, err)
		}
	}
}

func TestCommitsThatCannotWaitGoToPebbleInOrder(t *testing.T) {
	t.Parallel()
	db := openBeside(t, t.TempDir(), noNeighbors)
	defer db.Close()
	check(t, db.Resume())
	for name, bypass := range map[string]func(){
		"large": func() {
			check(t, db.Update(scope, func(tx *Tx) error {
				words.Put(tx, []byte("a"), "large")
				Table[[]byte]('p').Put(tx, nil, make([]byte, bufferSize))
				return nil
			}))
		},
		"cleared": func() {
			check(t, db.Update(scope, func(tx *Tx) error {
				tx.Clear()
				words.Put(tx, []byte("a"), "cleared")
				return nil
			}))
		},
	} {
		put(t, db, "a", "waiting")
		bypass()
		after := openBeside(t, crashCopy(t, db, false), noNeighbors)
		wantRows(t, after, fmt.Sprint("a=", name))
		wantRows(t, db, fmt.Sprint("a=", name))
		check(t, after.Close())
	}
}
