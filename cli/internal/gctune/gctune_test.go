package gctune

import (
	"runtime"
	"runtime/metrics"
	"testing"
	"time"
)

func awaitPercent(t *testing.T, want uint64) {
	t.Helper()
	sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
	for deadline := time.Now().Add(time.Minute); ; runtime.GC() {
		if metrics.Read(sample); sample[0].Value.Uint64() == want {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("the heap may grow by %d%%, want %d%%", sample[0].Value.Uint64(), want)
		}
	}
}

func TestThePaceFollowsTheLiveHeap(t *testing.T) {
	t.Setenv("GOGC", "")
	Limit()
	large := make([]byte, 200<<20)
	awaitPercent(t, 20)
	runtime.KeepAlive(large)
	awaitPercent(t, 100)
}
