package blob

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestInheritTakesTheBlobsChangedLast(t *testing.T) {
	var (
		root    = t.TempDir()
		changed = map[string]int64{}
		newest  int64
	)
	for i := range 3000 { // enough to be thinned on the way
		path := filepath.Join(root, strconv.Itoa(i))
		var stat unix.Stat_t
		if err := errors.Join(os.WriteFile(path, nil, 0o600), unix.Stat(path, &stat)); err != nil {
			t.Fatal(err)
		}
		changed[path], newest = stat.Ctim.Nano(), max(newest, stat.Ctim.Nano())
	}
	from := changed[filepath.Join(root, "2500")]
	want := map[string]bool{}
	for path, when := range changed {
		if when >= from {
			want[path] = true
		}
	}
	var u Unsynced
	if u.Inherit(root, time.Unix(0, newest), time.Duration(newest-from)); !maps.Equal(u.filled, want) {
		t.Errorf("%d blobs are inherited, want the last %d", len(u.filled), len(want))
	}
}
