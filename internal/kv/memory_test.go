package kv

import "testing"

func TestStoreInMemoryGoesBackToItsLastSync(t *testing.T) {
	const table Table[string] = 't'
	var db *DB
	put := func(key, value string) {
		check(t, db.Update(nil, func(tx *Tx) error {
			table.Put(tx, []byte(key), value)
			return nil
		}))
	}
	db, err := OpenMemoryBeside(Neighbors{Sync: func(cut func()) error {
		cut()
		put("late", "the neighbors lack this")
		return nil
	}})
	check(t, err)
	defer func() { check(t, db.Close()) }()
	put("kept", "synced")
	check(t, db.Sync())
	put("kept", "unsynced")
	check(t, db.LosePower())
	check(t, db.View(nil, func(tx *Tx) error {
		kept, _ := table.Get(tx, []byte("kept"))
		if _, hasLate := table.Get(tx, []byte("late")); kept != "synced" || hasLate || db.LastRun() != PowerLost {
			t.Errorf("after the ending %d the store has %q, and a later row: %v", db.LastRun(), kept, hasLate)
		}
		return nil
	}))
	if check(t, db.Resume()); db.LastRun() != Closed {
		t.Error("the loss of power is still reported")
	}
}
