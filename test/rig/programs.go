package rig

import (
	"os/exec"
	"testing"
)

// NeedPrograms is Need for tests that run other programs.
func NeedPrograms(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		_, err := exec.LookPath(name)
		Need(t, name, err)
	}
}
