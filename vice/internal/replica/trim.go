package replica

import (
	"context"

	"github.com/hashicorp/raft"
)

// The log is trimmed when it holds more than this. A member that is further
// behind than what remains is sent a dump.
const (
	logEntries = 4096
	logBytes   = 64 << 20
)

// trimLog drops the older three quarters of a log that has grown long.
func (r *Replica) trimLog(ctx context.Context) error {
	extent := r.log.Extent()
	entries := extent.Last - extent.First
	if entries <= logEntries && extent.Bytes <= logBytes || entries < 2 {
		return nil
	}
	return r.Trim(ctx, max(1, entries/4))
}

// Trim drops all but the last keep entries that the member has applied.
func (r *Replica) Trim(ctx context.Context, keep uint64) error {
	r.tune(func(settings *raft.ReloadableConfig) { settings.TrailingLogs = keep })
	return r.wait(ctx, func() error { return r.raft.Snapshot().Error() })
}
