package bench

import (
	"flag"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

var out = flag.String("out", "", "a directory for table.md and performance.svg")

// row is a line of the table that a run ends with.
type row struct{ work, measured, target, others string }

var table []row

func TestMain(m *testing.M) {
	rig.Init()
	code := m.Run()
	if len(table) > 0 {
		text := markdown(table)
		fmt.Print("\n", text)
		if err := save("table.md", text); err != nil {
			fmt.Fprintln(os.Stderr, err)
			code = 1
		}
	}
	os.Exit(code)
}

func save(name, text string) error {
	if *out == "" {
		return nil
	}
	return os.WriteFile(filepath.Join(*out, name), []byte(text), 0o644)
}

func markdown(rows []row) string {
	var text strings.Builder
	for _, r := range append([]row{{"work", "KubeCoda", "at most", "beside it"}, {"---", "---", "---", "---"}}, rows...) {
		fmt.Fprintf(&text, "| %s | %s | %s | %s |\n", r.work, r.measured, r.target, r.others)
	}
	return text.String()
}

// figure puts a measured value into the table. One above most fails the benchmark.
func figure(b *testing.B, work string, got, most float64, unit string) {
	b.Helper()
	table = append(table, row{work: work, measured: judge(b, work, got, most, unit), target: digits(most) + unit})
}

// judge formats a measured value. One above most is bold, and fails the benchmark.
func judge(b *testing.B, work string, got, most float64, unit string) string {
	b.Helper()
	if got <= most {
		b.Logf("%s: %s%s", work, digits(got), unit)
		return digits(got) + unit
	}
	b.Errorf("%s: %s%s is above the target of %g%s", work, digits(got), unit, most, unit)
	return "**" + digits(got) + unit + "**"
}

// digits keeps three significant ones, and all before the point.
func digits(x float64) string {
	if x >= 100 {
		return strconv.FormatFloat(math.Round(x), 'f', -1, 64)
	}
	return strconv.FormatFloat(x, 'g', 3, 64)
}

func brief(d time.Duration) string {
	if d < time.Second {
		return digits(d.Seconds()*1000) + " ms"
	}
	return digits(d.Seconds()) + " s"
}
