package upload

import (
	"fmt"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

// Report is the state of the log.
type Report struct {
	// Since is the time of the oldest record.
	Since time.Time
	// Epoch is the oldest on its way, or else what stands in the way of one. It is nil if the log is empty.
	Epoch *control.Epoch
	// HeldFiles counts the files that cannot be sent for now, and HeldReason says why for one of them.
	HeldFiles  int
	HeldReason string
}

// Report describes the log. isConnected says whether Vice can be reached.
func (o *Outbox) Report(isConnected bool) (report Report, err error) {
	err = o.meta.Read(func(c *cache.Cache) error {
		var example tree.ID
		for id, h := range o.holds {
			if h.reason == "" || c.Log.Ledger(id).Mentions == 0 {
				continue
			}
			report.HeldFiles++
			if example.IsZero() || id.Compare(example) < 0 {
				example = id
			}
		}
		if report.HeldFiles > 0 {
			report.HeldReason = fmt.Sprintf("%q: %s", pathOf(c, example), o.holds[example].reason)
		}
		for oldest := range c.Log.From(0) {
			report.Since = time.Unix(0, oldest.Record.Time).UTC()
			report.Epoch = &control.Epoch{Since: report.Since, WaitsFor: o.waitsFor(c, isConnected, report.HeldReason)}
			break
		}
		if len(o.epochs) > 0 && report.Epoch != nil {
			first := o.epochs[0]
			report.Epoch.Records, report.Epoch.Bytes, report.Epoch.Since = int64(len(first.entries)), first.unsent(), first.since()
		}
		return nil
	})
	return report, err
}

func (o *Outbox) waitsFor(c *cache.Cache, isConnected bool, heldReason string) string {
	switch {
	case !isConnected:
		return "a connection to Vice"
	case o.tooOld != nil:
		return "an upgrade: " + o.tooOld.Error()
	case len(o.epochs) > 0:
		files := o.epochs[0].files
		if i := slices.IndexFunc(files, func(file *outgoing) bool { return !file.isSent }); i >= 0 {
			return fmt.Sprintf("the upload of %q", pathOf(c, largest(files[i:]).object))
		}
		return "Vice to commit it"
	case heldReason != "":
		return heldReason
	case o.obstacle != "":
		return o.obstacle
	default:
		return "further changes, for a moment"
	}
}

// largest returns the file that has the most left to upload. The first of files has some.
func largest(files []*outgoing) *outgoing {
	most := files[0]
	for _, file := range files {
		if !file.isSent && file.version.Unsent > most.version.Unsent {
			most = file
		}
	}
	return most
}

func pathOf(c *cache.Cache, id tree.ID) string {
	objects := lastKnown{c}
	if links := objects.Object(id).Links; len(links) > 0 {
		return tree.Path(objects, links[0])
	}
	return "."
}

// Unsent describes the records in the log, in order. Paths are today's.
func (o *Outbox) Unsent() (changes []control.Change, err error) {
	err = o.Scan(func(c *cache.Cache, entry changelog.Entry) {
		r := entry.Record
		change := control.Change{
			Op: r.Op.String(), Kind: r.Kind.String(), Time: time.Unix(0, r.Time).UTC(), Path: pathOf(c, r.Object),
			Attribute: string(r.Attribute), Held: o.holds[r.Object].reason,
			Epoch: 1 + slices.IndexFunc(o.epochs, func(e *Epoch) bool { return e.has(entry.Seq) }),
		}
		if names := r.Names(); len(names) > 0 {
			change.Path = tree.Path(lastKnown{c}, names[0])
		}
		if r.Op == tree.OpRename {
			change.NewPath = tree.Path(lastKnown{c}, r.To)
		}
		if e := c.Entry(r.Object); r.Op == tree.OpStore && e != nil {
			change.Bytes = e.Copy.Size
		}
		changes = append(changes, change)
	})
	return changes, err
}

// Scan hands visit the log's entries in order. It lets programs work in between.
func (o *Outbox) Scan(visit func(*cache.Cache, changelog.Entry)) (err error) {
	for next, more := changelog.Seq(0), true; more && err == nil; {
		more = false
		err = o.meta.Read(func(c *cache.Cache) error {
			read := 0
			for entry := range c.Log.From(next) {
				if read++; read > scanStep {
					next, more = entry.Seq, true
					break
				}
				visit(c, entry)
			}
			return nil
		})
	}
	return err
}
