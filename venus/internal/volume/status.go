package volume

import (
	"cmp"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/space"
	"github.com/kubecoda/kubecoda/venus/internal/upload"
)

// Status is the state of a volume on this node.
type Status struct {
	// Volume is as Vice last reported it.
	Volume   protocol.Volume
	Stamp    uint64
	Callback coherence.Callback
	// PendingBytes adds up the lengths of the files with unsent changes.
	PendingRecords, PendingBytes int64
	Log                          upload.Report
	Cache                        space.Report
	// These count since the start.
	Misses, OfflineMisses, FetchedBytes int64
}

// Status returns the state of the volume.
func (v *Volume) Status() (status Status, err error) {
	v.meta.RLock()
	totals := v.meta.Totals()
	status = Status{Volume: totals.Volume, Stamp: totals.Stamp, Callback: v.Follower.Callback(), PendingRecords: v.meta.Extent().Count, PendingBytes: totals.UnsentSize}
	v.meta.RUnlock()
	status.Log, err = v.Outbox.Report(v.config.Uplink.IsConnected())
	status.Cache = v.config.Space.Report()
	status.Misses, status.OfflineMisses, status.FetchedBytes = v.Fetcher.Counts()
	return status, err
}

// Room returns the state of the volume at Vice and of the cache, without a
// look at the store.
func (v *Volume) Room() (protocol.Volume, space.Report) {
	v.meta.RLock()
	state := v.meta.Totals().Volume
	state.Bytes += v.meta.Totals().Growth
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
func (v *Volume) Pending() int64 { return v.Outbox.Pending() }
