package control

import (
	"strings"
	"sync"
	"testing"
)

func lock(t *testing.T, cacheDir, volume string) (unlock func()) {
	t.Helper()
	release, err := LockAtomic(cacheDir, volume)
	if err != nil {
		t.Fatal(err)
	}
	return func() {
		if err := release(); err != nil {
			t.Fatal(err)
		}
	}
}

func TestVolumeIsLockedUntilItsLastCommandEnds(t *testing.T) {
	dir, volume := t.TempDir(), strings.Repeat("v", 255)
	want := func(when string, isLocked bool) {
		t.Helper()
		if IsAtomicLocked(dir, volume) != isLocked || IsAtomicLocked(dir, "other") {
			t.Errorf("%s, want only this volume's lock to be %v", when, isLocked)
		}
	}
	want("at first", false)
	first, second := lock(t, dir, volume), lock(t, dir, volume)
	first()
	want("with one command left", true)
	second()
	want("at the end", false)
}

func TestProbesDisturbNeitherCommandsNorEachOther(t *testing.T) {
	dir := t.TempDir()
	lock(t, dir, "idle")()
	var probes sync.WaitGroup
	defer probes.Wait()
	for range 2 {
		probes.Go(func() {
			for range 2000 {
				IsAtomicLocked(dir, "busy")
				if IsAtomicLocked(dir, "idle") {
					t.Error("a probe was taken for a command")
					return
				}
			}
		})
	}
	for range 2000 {
		lock(t, dir, "busy")()
	}
}
