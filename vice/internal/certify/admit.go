package certify

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// reasons say, by record, why a batch is refused. They name only the records
// that are at fault, so that a node can try again without those.
type reasons map[tree.ID]string

func refuse(records []tree.Record, why reasons) protocol.Outcome {
	refusals := make([]protocol.Refusal, len(records))
	for i, r := range records {
		refusals[i] = protocol.Refusal{Record: r.ID, Reason: why[r.ID]}
	}
	return protocol.Outcome{Refusals: refusals}
}

func missingContents(contents Contents, records []tree.Record) reasons {
	why := reasons{}
	for _, r := range records {
		if !contents.Has(r.Content) {
			why[r.ID] = "Vice does not have the file's contents"
		}
	}
	return why
}

// growth is the bytes that a record has added to the volume.
type growth struct {
	record tree.ID
	bytes  int64
}

// noteGrowth is called after a record has applied. Room that it has freed is credited
// to its object's last growth, so a file that replaces another is not blamed for all its size.
func (c *certifier) noteGrowth(r tree.Record, before int64) {
	if added := c.v.State().Bytes - before; added > 0 {
		c.lastGrowth[r.Object] = len(c.growths)
		c.growths = append(c.growths, growth{r.ID, added})
	} else if i, hasGrown := c.lastGrowth[r.Object]; hasGrown {
		c.growths[i].bytes += added
	}
}

// overCapacity refuses a batch that leaves the volume above its capacity and larger
// than it was. It blames the largest growths, as few as would make the rest fit.
func overCapacity(before, after protocol.Volume, growths []growth) reasons {
	capacity := after.Settings.Capacity
	excess := after.Bytes - max(capacity, before.Bytes)
	if capacity == 0 || excess <= 0 {
		return nil
	}
	reason := fmt.Sprintf("the volume is full: it needs %s more and holds %s of %s", bytes(after.Bytes-before.Bytes), bytes(before.Bytes), bytes(capacity))
	slices.SortStableFunc(growths, func(a, b growth) int { return cmp.Compare(a.bytes, b.bytes) })
	why := reasons{}
	for _, g := range slices.Backward(growths) {
		if excess > 0 {
			why[g.record] = reason
		}
		excess -= g.bytes
	}
	return why
}

func bytes(n int64) string { return humanize.IBytes(uint64(n)) }
