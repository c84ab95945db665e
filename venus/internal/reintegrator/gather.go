package reintegrator

import (
	"context"
	"time"

	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

const (
	// burstRate is the records a second from which a program does little but wait for
	// the file system. Sending would take the volume's lock and the processors from it.
	burstRate = 1000
	// longestBurst bounds how long updates wait for that to end.
	longestBurst = 5 * time.Second
	// stumble is the longest that a burst may pause.
	stumble = 100 * time.Millisecond
)

// gatherUpdates waits for span, and for more such spans during a burst, unless a
// program waits for the updates.
func gatherUpdates(ctx context.Context, v *volume.Volume, span time.Duration) error {
	var busy time.Time
	for started := time.Now(); time.Since(started) < longestBurst; {
		before := v.Pending()
		select {
		case <-v.Urged():
			v.Ripen()
			return nil
		case <-time.After(span):
		case <-ctx.Done():
			return ctx.Err()
		}
		if change := v.Pending() - before; float64(max(change, -change)) >= burstRate*span.Seconds() {
			busy = time.Now()
		} else if time.Since(busy) > stumble {
			break
		}
	}
	return nil
}
