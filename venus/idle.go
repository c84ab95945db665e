package venus

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// Venus is idle after idleSeconds in each of which it has allocated less than busyBytes.
	idleSeconds = 10
	busyBytes   = 1 << 20
)

// idleness tells when a spell of work has ended.
type idleness struct {
	allocated uint64
	// left counts down the calm seconds, and is 0 if there has been no work since the last spell.
	left int
}

// begins takes in, once a second, the bytes allocated so far.
func (i *idleness) begins(allocated uint64) bool {
	isBusy := allocated-i.allocated >= busyBytes
	if i.allocated = allocated; isBusy {
		i.left = idleSeconds
		return false
	}
	begins := i.left == 1
	i.left = max(i.left-1, 0)
	return begins
}

// shrinkWhenIdle gives the node's pods the memory that a spell of work has left behind.
// The store would keep its blocks for ever, and Go as much again for garbage.
func (s *store) shrinkWhenIdle() {
	var (
		idle   idleness
		sample = []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	)
	s.every(time.Second, "give memory back", func() error {
		if metrics.Read(sample); idle.begins(sample[0].Value.Uint64()) {
			s.DropCache()
			runtime.GC() // what is in a sync.Pool outlives one collection
			debug.FreeOSMemory()
		}
		return nil
	})
}
