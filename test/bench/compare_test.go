package bench

import (
	"flag"
	"slices"
	"testing"
	"time"
)

var rounds = flag.Int("rounds", 3, "how often each contender does a piece of work")

// contender is one way to do a benchmark's work. Before each run, prepare sets
// the scene afresh and returns the part to time.
type contender struct {
	name    string
	prepare func() (work func())
}

// compare runs KubeCoda and a reference in turns. The ratio of their medians is the figure.
func compare(b *testing.B, work string, target float64, coda, reference contender) {
	b.Helper()
	times := medians(coda, reference)
	against(b, work, target, times[0], reference.name, times[1])
}

// against is figure for a time as a multiple of the reference's.
func against(b *testing.B, work string, target float64, own time.Duration, reference string, theirs time.Duration) {
	b.Helper()
	figure(b, work, ratio(own, theirs), target, "×")
	table[len(table)-1].others = reference + " " + brief(theirs)
}

// medians runs the contenders in turns, and returns the median time of each.
func medians(contenders ...contender) (medians []time.Duration) {
	times := make([][]time.Duration, len(contenders))
	for range *rounds {
		for i, c := range contenders {
			times[i] = append(times[i], timed(c.prepare()))
		}
	}
	for _, own := range times {
		medians = append(medians, median(own))
	}
	return medians
}

func timed(work func()) time.Duration {
	started := time.Now()
	work()
	return time.Since(started)
}

func median(times []time.Duration) time.Duration {
	return slices.Sorted(slices.Values(times))[len(times)/2]
}

func ratio(a, b time.Duration) float64 { return a.Seconds() / b.Seconds() }
