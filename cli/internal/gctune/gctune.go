// Package gctune keeps a process's garbage small beside its live memory.
//
// By default Go lets the heap double between collections. Most of a large heap here
// is the store's blocks, which have no pointers and cost a collection almost nothing.
// So collecting more often takes little time, and leaves that memory to the node's pods.
package gctune

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	// allowance is how much garbage may gather, unless that is outside these
	// percentages of the live heap.
	allowance                 = 10 << 20
	leastPercent, mostPercent = 20, 100
)

func percentFor(live uint64) int {
	return int(min(max(100*allowance/max(live, 1), leastPercent), mostPercent))
}

// Limit takes charge of the collector's pace for the rest of the process, unless
// the environment sets GOGC.
func Limit() {
	if os.Getenv("GOGC") == "" {
		adjust(mostPercent)
	}
}

// adjust runs again after each collection.
func adjust(percent int) {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	// Setting it stops all goroutines for a moment, so small changes wait.
	if wanted := percentFor(sample[0].Value.Uint64()); 10*max(wanted-percent, percent-wanted) > percent {
		percent = wanted
		debug.SetGCPercent(percent)
	}
	runtime.AddCleanup(new([32]byte), adjust, percent)
}
