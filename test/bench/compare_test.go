package bench

import (
	"slices"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// contender is one way to do a benchmark's work. Before each run, prepare sets
// the scene afresh and returns the part to time.
type contender struct {
	name    string
	prepare func() (work func())
}

// compare runs KubeCoda and a reference in turns, and reports their medians and the
// ratio. A ratio above target fails.
func compare(b *testing.B, target float64, coda, reference contender) {
	b.Helper()
	times := medians(b, coda, reference)
	ratio := times[0].Seconds() / times[1].Seconds()
	if b.ReportMetric(ratio, "ratio"); ratio > target {
		b.Errorf("%s against %s's %s is a ratio of %.2f, above the target of %.2f", times[0], reference.name, times[1], ratio, target)
	}
}

// medians runs the contenders in turns, and reports the median time of each.
func medians(b *testing.B, contenders ...contender) (medians []time.Duration) {
	b.Helper()
	times := make([][]time.Duration, len(contenders))
	for b.Loop() {
		for i, c := range contenders {
			work := c.prepare()
			started := time.Now()
			work()
			times[i] = append(times[i], time.Since(started))
		}
	}
	b.ReportMetric(0, "ns/op")
	for i, c := range contenders {
		slices.Sort(times[i])
		medians = append(medians, times[i][len(times[i])/2])
		b.ReportMetric(medians[i].Seconds(), c.name+"-s")
	}
	return medians
}
