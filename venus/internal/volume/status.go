package volume

import (
	"cmp"
	"fmt"
	"time"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/space"
)

// Status is the state of a volume on this node.
type Status struct {
	// Volume is as Vice last reported it.
	Volume   protocol.Volume
	Stamp    uint64
	Callback coherence.Callback
	// PendingBytes adds up the lengths of the files with unsent changes.
	PendingRecords, PendingBytes int64
	PendingSince                 time.Time
	// HeldFiles counts the files that cannot be sent for now, and HeldReason
	// says why for one of them.
	HeldFiles  int
	HeldReason string
	Cache      space.Report
	// These count since the start.
	Misses, OfflineMisses, FetchedBytes int64
}

// Status returns the state of the volume.
func (v *Volume) Status() (status Status, err error) {
	err = v.meta.Read(func(c *cache.Cache) error {
		status = Status{Volume: c.Totals.Volume, Stamp: c.Totals.Stamp, Callback: v.Follower.Callback(), PendingRecords: v.meta.Extent().Count, PendingBytes: c.Totals.UnsentSize}
		for oldest := range c.Log.From(0) {
			status.PendingSince = time.Unix(0, oldest.Record.Time).UTC()
			break
		}
		var example tree.ID
		for id, h := range v.outbox.holds {
			if h.reason != "" && c.Object(id).Exists() {
				if status.HeldFiles++; example.IsZero() || id.Compare(example) < 0 {
					example = id
				}
			}
		}
		if status.HeldFiles > 0 {
			status.HeldReason = fmt.Sprintf("%q: %s", tree.Path(c, c.Object(example).Links[0]), v.outbox.holds[example].reason)
		}
		return nil
	})
	status.Cache = v.config.Space.Report()
	status.Misses, status.OfflineMisses, status.FetchedBytes = v.Fetcher.Counts()
	return status, err
}

// Room returns the state of the volume at Vice and of the cache, without a
// look at the store.
func (v *Volume) Room() (protocol.Volume, space.Report) {
	v.meta.RLock()
	state := v.meta.Totals().Volume
	state.Bytes += v.meta.Totals().UnsentSize
	v.meta.RUnlock()
	return state, v.config.Space.Report()
}

// Fullness says how full the volume is, unsent files included.
func (v *Volume) Fullness() control.Usage {
	state, cache := v.Room()
	room := max(cache.Room, 0)
	total := cmp.Or(state.Settings.Capacity, state.Bytes+room)
	used := min(state.Bytes, total)
	return control.Usage{TotalBytes: total, UsedBytes: used, AvailableBytes: min(total-used, room), Objects: state.Objects}
}

// Pending returns the number of records in the log.
func (v *Volume) Pending() int64 {
	v.meta.RLock()
	defer v.meta.RUnlock()
	return v.meta.Extent().Count
}
