package bench

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

func BenchmarkScaleLog(b *testing.B) {
	const short, long = 10_000, 100_000
	for b.Loop() {
		shorts := []time.Duration{drainTime(b, short)}
		took := drainTime(b, long)
		shorts = append(shorts, drainTime(b, short), drainTime(b, short))
		note(b, median(shorts).Seconds(), "short-s")
		note(b, took.Seconds(), "long-s")
		figure(b, "reintegrate 100,000 records, against 10,000", ratio(took, median(shorts)), 12, "×")
	}
}

// drainTime has a disconnected node write small files until its log has so many
// records, and times their reintegration.
func drainTime(b *testing.B, records int) time.Duration {
	b.Helper()
	const perDir = 312 // 625 records, which divides both lengths
	site := rig.NewSite(b)
	defer site.Vice.Stop()
	n := rig.NewNode(b, scratchDisk(b, records), "a", site.Address)
	n.Mount()
	defer n.Process.Stop()
	n.Disconnect()
	for dir := range records / (1 + 2*perDir) {
		n.Mkdir(fmt.Sprint(dir))
		for file := range perDir {
			name := fmt.Sprint(dir, "/", file)
			rig.Check(b, os.WriteFile(n.Path(name), []byte(name), 0o644))
		}
	}
	rig.Eventually(b, func() error { // the kernel reports a close late
		if pending := n.Status().PendingRecords; pending != int64(records) {
			return fmt.Errorf("the log has %d records, want %d", pending, records)
		}
		return nil
	})
	flush(n)
	return timed(func() {
		n.Reconnect()
		n.Sync()
	})
}
