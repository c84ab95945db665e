package controllers

import (
	"testing"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

func TestUsageIsWrittenSoonAndSeldom(t *testing.T) {
	const pollsADay = int64(24 * time.Hour / DefaultPollInterval)
	for name, c := range map[string]struct {
		bytesAt    func(poll int64) int64
		mostWrites int
		// currentAt is a poll after which the status must be right.
		currentAt int64
	}{
		"idle":                 {func(int64) int64 { return 5 }, 1, 0},
		"one write":            {func(poll int64) int64 { return min(poll/100, 1) }, 2, 100},
		"an upload of an hour": {func(poll int64) int64 { return min(poll, 365) }, 15, 366},
		"a log":                {func(poll int64) int64 { return poll }, 290, 0},
		"a spool":              {func(poll int64) int64 { return poll / 2 % 2 }, 293, 0},
	} {
		throttle, writes := newUsageThrottle(DefaultPollInterval), 0
		var published *v1alpha1.Usage
		for poll := range pollsADay {
			now := time.Unix(1e9, 0).Add(time.Duration(poll) * DefaultPollInterval)
			next := throttle.next(client.ObjectKey{Name: "v"}, published, protocol.Volume{Bytes: c.bytesAt(poll), Objects: 3}, now)
			if next != published {
				published, writes = next, writes+1
			}
			if want := (v1alpha1.Usage{Bytes: c.bytesAt(poll), Files: 2}); poll == c.currentAt && *published != want {
				t.Errorf("%s: at poll %d the status has %v, and want %v", name, poll, *published, want)
			}
		}
		if writes > c.mostWrites {
			t.Errorf("%s: %d writes in a day, and want at most %d", name, writes, c.mostWrites)
		}
	}
}
