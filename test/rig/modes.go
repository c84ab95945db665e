package rig

import (
	"flag"
	"testing"
	"time"
)

// Full is set for a run with the sizes and times that the manual promises.
var Full = flag.Bool("full", false, "use full sizes and allow no more than the promised times, which takes an idle machine")

// Sized returns the value for this run.
func Sized[T any](quick, full T) T {
	if *Full {
		return full
	}
	return quick
}

// Promised returns how long to wait for what has a promised time. A busy machine gets
// leeway, but too little for the 20 s timer of open files to do the work of an fsync.
func Promised(limit time.Duration) time.Duration { return Sized(limit+12*time.Second, limit) }

// Patient are the flags that keep a node from giving up a Vice that is silent, or that
// waits for a processor.
var Patient = []string{"--disconnect-after", "10m"}

// BothWays runs a test with passthrough, and with the page cache. flags are for its nodes.
func BothWays(t *testing.T, test func(t *testing.T, flags ...string)) {
	t.Parallel()
	t.Run("passthrough", func(t *testing.T) {
		t.Parallel()
		NeedRoot(t)
		test(t)
	})
	t.Run("page cache", func(t *testing.T) {
		t.Parallel()
		test(t, "--no-passthrough")
	})
}
