package volume

import (
	"maps"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

// A round of reintegration takes the log's records to Vice in four steps:
//
//	Pick    claims the stores at the front of the log;
//	Ship    reads their files and uploads the chunks;
//	Freeze  makes a batch of the records that are ready, and stores it;
//	Settle  retires them once Vice has answered.
//
// Programs go on working throughout. Only Ship may run beside the other steps.

const (
	// BatchRecords is the size at which a batch ends on a good link, if it can. That many
	// usually fit in what Vice takes of a request without a round trip for its consent.
	BatchRecords = 1536
	// scanStep is the number of entries that a scan reads in one hold of the lock.
	scanStep = 256
)

// outbox is what reintegration keeps in memory.
type outbox struct {
	claims changelog.Claims
	// files are between Pick and Settle.
	files map[tree.ID]*outgoing
	// holds are the files that cannot be sent for now.
	holds map[tree.ID]hold
	// passed are the files that Pick has left for later; other records overtake them.
	passed map[tree.ID]bool
	// resume is where Pick is to go on, when all before it is stuck.
	resume changelog.Seq
	// failing is when rounds began to fail, and zero if the last one did not.
	failing time.Time

	// bulk are the parcels that are being shipped in the background.
	bulk map[*Parcel]bool
	// ahead is where PickAhead is to go on, or 0 if all has been picked.
	ahead changelog.Seq
	// horizon is the last record that the round may send.
	horizon  changelog.Seq
	ration   ration
	prefixes map[uint64]*prefix // by blob
}

func newOutbox(claims changelog.Claims) outbox {
	return outbox{
		claims: claims, files: map[tree.ID]*outgoing{}, holds: map[tree.ID]hold{}, passed: map[tree.ID]bool{},
		bulk: map[*Parcel]bool{}, prefixes: map[uint64]*prefix{},
	}
}

// outgoing is one file's contents on their way to Vice.
type outgoing struct {
	object tree.ID
	// seq is the store record, or 0 for an unchanged file of a database.
	seq  changelog.Seq
	held cache.Copy
	// parcel holds the files that must be in one batch with this one.
	parcel *Parcel

	// rewrittenAfter is not 0 if later records may follow writes to a draft of the next version.
	rewrittenAfter changelog.Seq
	// spoiled is set if a program has rewritten the file since it was picked.
	spoiled bool
	// shipped is set once Vice has the chunks of contents.
	shipped  bool
	contents content.Ref
	isSQLite bool
	// stranded is set once a batch has had to leave it out although it was shipped.
	stranded bool
}

// hold keeps a file back until the time is up or the volume has more room.
type hold struct {
	until time.Time
	// reason is for people, and empty if the matter is passing.
	reason string
}

func (o *outbox) claim(seqs []changelog.Seq) {
	for _, seq := range seqs {
		o.claims[seq] = true
	}
}

func (o *outbox) spoil(id tree.ID, blob uint64) {
	if file := o.files[id]; file != nil && file.held.Blob == blob {
		file.spoiled = true
	}
}

// hasPassingHolds reports whether a file is about to be tried again.
func (o *outbox) hasPassingHolds() bool {
	for _, h := range o.holds {
		if h.reason == "" {
			return true
		}
	}
	return false
}

// hold keeps a file back. The caller holds the lock.
func (v *Volume) hold(id tree.ID, delay time.Duration, reason string) {
	v.outbox.holds[id] = hold{until: time.Now().Add(delay), reason: reason}
}

func (v *Volume) liftHolds(lift func(hold) bool) {
	before := len(v.outbox.holds)
	maps.DeleteFunc(v.outbox.holds, func(_ tree.ID, h hold) bool { return lift(h) })
	if len(v.outbox.holds) < before {
		v.wake()
	}
}

// wake says that there may be something to send. The caller holds the lock.
func (v *Volume) wake() {
	v.sending.Store(v.meta.Extent().Count > 0)
	v.Changed.Raise()
	v.config.Space.Changed.Raise()
}

// Rest says that a round has found nothing to do, unless changed, which was
// taken from Changed before it, says otherwise. Writers then stop waiting for room,
// unless a large file is on its way or updates are ageing.
func (v *Volume) Rest(changed <-chan struct{}) {
	v.meta.Lock()
	defer v.meta.Unlock()
	select {
	case <-changed:
	default:
		v.outbox.failing = time.Time{}
		if len(v.outbox.bulk) > 0 {
			return
		}
		v.reportStall()
		v.sending.Store(v.isAgeing())
		v.config.Space.Changed.Raise()
	}
}

// Abandon gives up the files that are not in a frozen batch, so that their
// records can be cancelled again. No step may be under way.
func (v *Volume) Abandon() error {
	return v.meta.Write(func(c *cache.Cache) error {
		c.Watch()
		frozen := changelog.Claims{}
		if batch, found := c.Log.Frozen(); found {
			for _, seq := range batch.Seqs {
				frozen[seq] = true
			}
		}
		for seq := range v.outbox.claims {
			if !frozen[seq] {
				c.Log.Unclaim(seq)
			}
		}
		clear(v.outbox.files)
		clear(v.outbox.bulk)
		if v.outbox.resume, v.outbox.ahead = 0, 0; v.outbox.failing.IsZero() {
			v.outbox.failing = time.Now()
		}
		v.config.Space.Changed.Raise()
		return nil
	})
}

// scan hands visit the log's entries from start on, until it returns false. It
// lets programs in between, and cancels the stores that are overwritten.
func (v *Volume) scan(start changelog.Seq, visit func(*cache.Cache, changelog.Entry) bool) error {
	for more := true; more; {
		more = false
		err := v.meta.Write(func(c *cache.Cache) error {
			c.Watch()
			n := 0
			for entry := range c.Log.From(start) {
				if n++; n > scanStep {
					start, more = entry.Seq, true
					break
				}
				if !c.Log.DropIfOverwritten(entry) && !visit(c, entry) {
					break
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// needsContents reports whether r may reach Vice only with its file's contents.
func needsContents(r tree.Record) bool {
	return r.Kind == tree.File && r.Op != tree.OpSet && r.Op != tree.OpRemove
}
