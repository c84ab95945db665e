package kv

import "testing"

func TestDropCacheFreesTheBlocksUntilTheyAreRead(t *testing.T) {
	db, err := Open(t.TempDir(), quiet)
	check(t, err)
	defer db.Close()
	put(t, db, "a", "word")
	check(t, db.pebble.Flush())
	for range 2 {
		wantRows(t, db, "a=word")
		read := db.blocks.Size()
		if db.DropCache(); read == 0 || db.blocks.Size() != 0 {
			t.Errorf("the cache has %d bytes after a read, and %d once dropped", read, db.blocks.Size())
		}
	}
}
