package csi

import (
	"os"
	"testing"
)

func TestOnlyKubeletsDisksAreKeptFreeByDefault(t *testing.T) {
	dir := t.TempDir()
	if err := os.Mkdir(dir+"/pods", 0o700); err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		cfg  Config
		want int
	}{
		"kubelet's disk": {Config{Dirs: Dirs{KubeletDir: dir, StateDir: dir}}, DefaultKeepFree},
		"another disk":   {Config{Dirs: Dirs{KubeletDir: dir, StateDir: "/proc"}}, 0},
		"a choice":       {Config{Dirs: Dirs{KubeletDir: dir, StateDir: "/proc"}, KeepFree: new(5)}, 5},
	} {
		if got := c.cfg.keepFree(); got != c.want {
			t.Errorf("with %s the cache keeps %d%% free, want %d%%", name, got, c.want)
		}
	}
}
