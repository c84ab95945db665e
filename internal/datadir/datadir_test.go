package datadir

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

var older, newer = Format{"cache", 1}, Format{"cache", 2}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// with claims the directory at path for as long as use runs.
func with(t *testing.T, path string, format Format, use func(*Dir)) {
	t.Helper()
	dir, err := Claim(path, format)
	check(t, err)
	use(dir)
	check(t, dir.Release())
}

func wantVersion(t *testing.T, path string, want int) {
	t.Helper()
	with(t, path, newer, func(dir *Dir) {
		t.Helper()
		if dir.Found != want {
			t.Errorf("%s has version %d, want %d", path, dir.Found, want)
		}
	})
}

func TestOlderProgramRefusesARestampedDirectory(t *testing.T) {
	path := t.TempDir()
	with(t, path, older, func(*Dir) {})
	wantVersion(t, path, 1)
	with(t, path, older, func(*Dir) {}) // a claim alone has changed nothing
	with(t, path, newer, func(dir *Dir) {
		check(t, dir.Restamp())
		if dir.Found != 1 {
			t.Errorf("Found has become %d", dir.Found)
		}
	})
	wantVersion(t, path, 2)
	if _, err := Claim(path, older); err == nil || !strings.Contains(err.Error(), "use a newer coda") {
		t.Errorf("the older program gets %v", err)
	}
}

func TestCrashWhileStampingLeavesANewDirectory(t *testing.T) {
	for name, isLeftover := range map[string]bool{".FORMAT4711": true, "FORMAT.new": true, ".FORMATS": false} {
		path := t.TempDir()
		check(t, os.WriteFile(filepath.Join(path, name), nil, 0o600))
		if isLeftover {
			wantVersion(t, path, 2)
		} else if _, err := Claim(path, newer); err == nil {
			t.Errorf("a directory that holds %s was claimed", name)
		}
	}
}

func TestSetAsideKeepsTheVersionOfTheData(t *testing.T) {
	path := t.TempDir()
	setAside := func(dir *Dir, want int) {
		t.Helper()
		aside, err := dir.SetAside("store")
		check(t, err)
		wantVersion(t, aside, want)
	}
	with(t, path, older, func(*Dir) {})
	with(t, path, newer, func(dir *Dir) {
		setAside(dir, 1)
		with(t, filepath.Join(path, leavingName), older, func(*Dir) {}) // as an interrupted move leaves it
		check(t, dir.Restamp())
		setAside(dir, 1)
		setAside(dir, 2)
	})
}

func TestClaimClosesTheDirectoryToOtherUsers(t *testing.T) {
	path := t.TempDir()
	for range 2 { // empty, and then used
		check(t, os.Chmod(path, 0o755))
		with(t, path, newer, func(*Dir) {})
		info, err := os.Stat(path)
		if check(t, err); info.Mode().Perm() != 0o700 {
			t.Errorf("the directory has the mode %v", info.Mode())
		}
	}
}
