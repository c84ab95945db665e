package report

import (
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// TestPace looks at a node every second for an hour.
func TestPace(t *testing.T) {
	start := time.Unix(1e9, 0)
	backlog := func(since int) v1alpha1.Backlog {
		return v1alpha1.Backlog{PendingRecords: 1, PendingSince: new(metav1.NewTime(start.Add(time.Duration(since) * time.Second)))}
	}
	for name, c := range map[string]struct {
		state func(second int, v *v1alpha1.VolumeReport, p *v1alpha1.ProfileReport)
		// most bounds the reports, and one of them must go out at the second at.
		most, at int
	}{
		"idle": {func(int, *v1alpha1.VolumeReport, *v1alpha1.ProfileReport) {}, 12, 300},
		"a pod keeps writing": {func(second int, v *v1alpha1.VolumeReport, _ *v1alpha1.ProfileReport) {
			if v.Writable = true; second%7 != 0 {
				v.Backlog = backlog(second)
			}
		}, 60, 60},
		"its backlog is stuck": {func(second int, v *v1alpha1.VolumeReport, _ *v1alpha1.ProfileReport) {
			if v.Writable = true; second >= 10 {
				v.Backlog = backlog(10)
			}
		}, 13, 40},
		"a backlog drains after its pod": {func(second int, v *v1alpha1.VolumeReport, _ *v1alpha1.ProfileReport) {
			if second < 5 {
				v.Backlog = backlog(0)
			}
		}, 13, 5},
		"a hoard fills": {func(second int, _ *v1alpha1.VolumeReport, p *v1alpha1.ProfileReport) {
			if p.CachedFiles = int64(min(second, 1000)); second < 1000 {
				p.Reason = "Fetching"
			}
		}, 26, 1000},
		"the link flaps": {func(second int, v *v1alpha1.VolumeReport, _ *v1alpha1.ProfileReport) {
			if second%6 >= 3 {
				v.Link = v1alpha1.LinkDisconnected
			}
		}, 145, 3},
	} {
		var (
			p      = newPace(5 * time.Minute)
			stored v1alpha1.NodeReport
			sent   = make(map[int]bool)
		)
		for second := range 3600 {
			report := v1alpha1.NodeReport{Volumes: make([]v1alpha1.VolumeReport, 1), Profiles: make([]v1alpha1.ProfileReport, 1)}
			c.state(second, &report.Volumes[0], &report.Profiles[0])
			if now := start.Add(time.Duration(second) * time.Second); p.isDue(now, stored, report, false) {
				p.sent(now, report)
				stored, sent[second] = report, true
			}
		}
		if len(sent) > c.most || !sent[c.at] {
			t.Errorf("%s: %d reports, want at most %d; one at second %d: %v", name, len(sent), c.most, c.at, sent[c.at])
		}
	}
}

func TestClipGivesWhatTheAPIServerStores(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.String().Draw(t, "text") + string(rapid.SliceOf(rapid.Byte()).Draw(t, "bytes"))
		limit := rapid.IntRange(0, 40).Draw(t, "limit")
		got := clip(text, limit)
		if len(got) > limit || !utf8.ValidString(got) || utf8.ValidString(text) && (!strings.HasPrefix(text, got) || len(got) < min(len(text), limit-3)) {
			t.Fatalf("got %q", got)
		}
	})
}
