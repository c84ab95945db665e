package hoard

import (
	"slices"
	"testing"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
)

func TestListsOfGlobsAreHoarded(t *testing.T) {
	for _, include := range []string{"*.onnx,*.json", "*.{json, onnx}"} {
		writer, n := newNodes(t, 1<<20)
		writer.writeAll(map[string]string{"m/a.onnx": "1", "m/d/b.json": "2", "m/c.txt": "3"})
		n.add(hoardspec.Entry{Path: "m", Include: []string{include}})
		if report := n.walk(); report.Reason != "" || report.CachedFiles != 2 || len(report.Profiles[0].Entries[0].Unmatched) > 0 {
			t.Errorf("%q gave %+v", include, report)
		}
	}
}

func TestGlobsThatMatchNothingAreReported(t *testing.T) {
	writer, n := newNodes(t, 1<<20)
	want := func(report hoardspec.Report, reason hoardspec.Reason, globs ...string) {
		t.Helper()
		if report.Reason != reason || !slices.Equal(report.Profiles[0].Entries[0].Unmatched, globs) {
			t.Fatalf("the report is %+v; want %q and %q", report, reason, globs)
		}
	}
	writer.writeAll(map[string]string{"m/d/a.txt": "1", "m/tmp/x": "2", "elsewhere.onnx": "3"})
	n.sync()
	n.add(hoardspec.Entry{Path: "m", Include: []string{"*.onnx", "*.jsno"}, Exclude: []string{"tmp/", "*.bak"}})
	want(n.report(), hoardspec.Fetching)
	want(n.walk(), hoardspec.NoMatch, "*.onnx", "*.jsno", "*.bak")

	writer.writeAll(map[string]string{"m/d/b.onnx": "4"})
	want(n.walk(), "", "*.jsno", "*.bak")
	n.crash()
	want(n.walk(), "", "*.jsno", "*.bak")
}
