package volume

import (
	"fmt"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

const (
	// bulkAbove is the size from which a parcel is bulk on any link.
	bulkAbove = 8 << 20
	// bulkRatio is how much smaller than the bulk parcels on their way another must
	// be to go beside them.
	bulkRatio = 4
	// fullRetry is how long a file waits for room in the volume, if none is reported.
	fullRetry = time.Minute
)

// Parcel is files that are read at one moment and sent in one batch: a single
// file, or those of a database.
type Parcel struct {
	files []*outgoing
	// size is about how much must be sent, and bulkAbove what counted as bulk when it was picked.
	size, bulkAbove int64
	// effort is how long it took to read them.
	effort time.Duration
	// readAt is where the log ended when they were.
	readAt changelog.Seq
}

// Pick claims the stores that the next batch needs, and the first large one that
// need not wait for another.
func (v *Volume) Pick() (small []*Parcel, bulk *Parcel, err error) {
	horizon, err := v.findHorizon()
	v.meta.Lock()
	start, empty := v.outbox.resume, v.meta.Extent().Count == 0
	if v.outbox.horizon = horizon; start == 0 {
		clear(v.outbox.passed)
	}
	v.meta.Unlock()
	if empty || err != nil {
		return nil, nil, err
	}
	return v.pickFrom(start, false)
}

// PickAhead claims small stores for a later batch, after those picked so far.
func (v *Volume) PickAhead() ([]*Parcel, error) {
	v.meta.Lock()
	start := v.outbox.ahead
	v.outbox.ahead = 0
	v.meta.Unlock()
	if start == 0 {
		return nil, nil
	}
	small, _, err := v.pickFrom(start, true)
	return small, err
}

func (v *Volume) pickFrom(start changelog.Seq, isAhead bool) (small []*Parcel, bulk *Parcel, err error) {
	var (
		box            = &v.outbox
		records, bytes int64
	)
	err = v.scan(start, func(c *cache.Cache, entry changelog.Entry) bool {
		id := entry.Record.Object
		// The round ends at what has been picked ahead and is still on its way.
		if entry.Seq > box.horizon || !isAhead && box.isOnItsWay(id) && !slices.Contains(small, box.files[id].parcel) {
			return false
		}
		if needsContents(entry.Record) && box.files[id] == nil && !box.passed[id] {
			switch parcel := v.parcelOf(c, id); {
			case parcel == nil:
			case !v.isReady(c, parcel) || parcel.isBulk() && (isAhead || bulk != nil || !box.hasLaneFor(parcel)):
				v.pass(parcel)
			case parcel.isBulk():
				bulk, box.bulk[parcel] = v.claimParcel(parcel), true
				v.pass(parcel)
			default:
				small = append(small, v.claimParcel(parcel))
				bytes += parcel.size
			}
		}
		if !box.passed[id] {
			records++
		}
		isFull := records >= int64(box.ration.records()) || bytes >= box.ration.bytes()
		if isFull {
			box.ahead = max(box.ahead, entry.Seq+1)
		}
		return !isFull
	})
	return small, bulk, err
}

func (p *Parcel) isBulk() bool { return p.size > p.bulkAbove }

// isOnItsWay reports whether a file is being shipped, and is not bulk.
func (o *outbox) isOnItsWay(id tree.ID) bool {
	file := o.files[id]
	return file != nil && !file.shipped && !file.parcel.isBulk()
}

func (o *outbox) hasLaneFor(parcel *Parcel) bool {
	for other := range o.bulk {
		if parcel.size*bulkRatio > other.size {
			return false
		}
	}
	return true
}

// parcelOf returns the parcel that a file's store would go in, or nil if it has none.
func (v *Volume) parcelOf(c *cache.Cache, id tree.ID) *Parcel {
	if ledger := c.Log.Ledger(id); ledger.Store == 0 || ledger.Removal != 0 {
		return nil
	}
	parcel := &Parcel{bulkAbove: v.outbox.ration.bulkAbove()}
	set := sqliteset.Of(v.config.Blobs, c, c.Entry(id))
	for _, e := range set {
		file := &outgoing{object: e.ID(), seq: c.Log.Ledger(e.ID()).Store, held: e.Copy, parcel: parcel}
		if f := v.files[e.Node]; len(set) == 1 && f.sparesFor(file.seq) && v.isDrafting(e.Node) {
			file.held.Blob, file.rewrittenAfter = f.previous, f.previousUpTo
		}
		if file.seq != 0 {
			parcel.size += v.unsentSize(file.held)
		}
		if e.Copy.Exists() || file.seq != 0 {
			parcel.files = append(parcel.files, file)
		}
	}
	return parcel
}

// isReady reports whether a parcel can be picked. So that the log always drains,
// it waits only for what ends without the log's help: a hold, a draft, a shipment.
// Parcels can overlap, through hard links, so it takes over a stranded file, which
// may be waiting for it.
func (v *Volume) isReady(c *cache.Cache, parcel *Parcel) bool {
	return !slices.ContainsFunc(parcel.files, func(file *outgoing) bool {
		e := c.Entry(file.object)
		_, held := v.outbox.holds[file.object]
		picked := v.outbox.files[file.object]
		return held || picked != nil && (!picked.stranded || picked.seq != file.seq) || v.isDraftIn(e, file) && (file.seq != 0 || !sqliteset.IsScratch(e)) ||
			file.seq != 0 && !v.fits(c, file)
	})
}

// isDraftIn reports whether a program is halfway through changing the blob of file.
func (v *Volume) isDraftIn(e *cache.Entry, file *outgoing) bool {
	return e != nil && e.Copy.Blob == file.held.Blob && v.isDrafting(e.Node)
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
