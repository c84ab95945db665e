package bench

import (
	"fmt"
	"testing"
)

// row is a line of the table that a run ends with.
type row struct{ work, measured, target, others string }

var table []row

// figure puts a measured value into the table. One above most fails the benchmark.
func figure(b *testing.B, work string, got, most float64, unit string) {
	b.Helper()
	measured := fmt.Sprintf("%.3g%s", got, unit)
	if got > most {
		b.Errorf("%s: %s is above the target of %g%s", work, measured, most, unit)
		measured = "**" + measured + "**"
	}
	table = append(table, row{work: work, measured: measured, target: fmt.Sprintf("%g%s", most, unit)})
}
