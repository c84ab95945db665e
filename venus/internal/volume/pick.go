package volume

import (
	"fmt"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

const (
	// bulkAbove is the size from which a parcel goes in the background, and
	// later changes overtake it.
	bulkAbove = 8 << 20
	// roundBytes bounds the other parcels of a round, which are read into memory.
	roundBytes = 24 << 20
	// fullRetry is how long a file waits for room in the volume, if none is reported.
	fullRetry = time.Minute
)

// Parcel is files that are read at one moment and sent in one batch: a single
// file, or those of a database.
type Parcel struct {
	files []*outgoing
	size  int64
	// effort is how long it took to read them.
	effort time.Duration
}

// Pick claims the stores that the next batch needs. If wantBulk, it also claims
// the first large one.
func (v *Volume) Pick(wantBulk bool) (small []*Parcel, bulk *Parcel, err error) {
	v.mu.Lock()
	start, empty := v.outbox.resume, v.extent.Count == 0
	if start == 0 {
		clear(v.outbox.passed)
	}
	v.mu.Unlock()
	if empty {
		return nil, nil, nil
	}
	var records, bytes int64
	err = v.scan(start, func(c *cache.Cache, entry changelog.Entry) bool {
		id := entry.Record.Object
		if needsContents(entry.Record) && v.outbox.files[id] == nil && !v.outbox.passed[id] {
			switch parcel := v.parcelOf(c, id); {
			case parcel == nil:
			case !v.isReady(c, parcel) || parcel.size > bulkAbove && (!wantBulk || bulk != nil):
				v.pass(parcel)
			case parcel.size > bulkAbove:
				bulk = v.claimParcel(parcel)
				v.pass(parcel)
			default:
				small = append(small, v.claimParcel(parcel))
				bytes += parcel.size
			}
		}
		if !v.outbox.passed[id] {
			records++
		}
		return records < batchRecords && bytes < roundBytes
	})
	return small, bulk, err
}

// parcelOf returns the parcel that a file's store would go in, or nil if it has none.
func (v *Volume) parcelOf(c *cache.Cache, id tree.ID) *Parcel {
	if ledger := c.Log.Ledger(id); ledger.Store == 0 || ledger.Removal != 0 {
		return nil
	}
	parcel := &Parcel{}
	for _, e := range v.setOf(c, c.Entry(id)) {
		file := &outgoing{object: e.ID(), seq: c.Log.Ledger(e.ID()).Store, held: e.Copy, parcel: parcel}
		if file.seq != 0 {
			parcel.size += e.Copy.Size
		}
		if e.Copy.Exists() || file.seq != 0 {
			parcel.files = append(parcel.files, file)
		}
	}
	return parcel
}

func (v *Volume) isReady(c *cache.Cache, parcel *Parcel) bool {
	return !slices.ContainsFunc(parcel.files, func(file *outgoing) bool {
		e := c.Entry(file.object)
		_, held := v.outbox.holds[file.object]
		return held || v.outbox.files[file.object] != nil || v.isDrafting(e.Node) && (file.seq != 0 || !isScratch(e)) ||
			file.seq != 0 && !v.fits(c, file)
	})
}

// fits holds a file back, before its upload, if Vice would refuse it for lack of room.
func (v *Volume) fits(c *cache.Cache, file *outgoing) bool {
	state := c.Totals.Volume
	growth := file.held.Size - c.Entry(file.object).Base.Content.Size
	if state.Settings.Capacity == 0 || growth <= 0 || state.Bytes+growth <= state.Settings.Capacity {
		return true
	}
	v.hold(file.object, fullRetry, fmt.Sprintf("the volume is full: it needs %s more and holds %s of %s",
		humanize.IBytes(uint64(growth)), humanize.IBytes(uint64(state.Bytes)), humanize.IBytes(uint64(state.Settings.Capacity))))
	return false
}

func (v *Volume) pass(parcel *Parcel) {
	for _, file := range parcel.files {
		v.outbox.passed[file.object] = true
	}
}

func (v *Volume) claimParcel(parcel *Parcel) *Parcel {
	for _, file := range parcel.files {
		if file.seq != 0 {
			v.outbox.files[file.object] = file
			v.outbox.claims[file.seq] = true
		}
	}
	return parcel
}
