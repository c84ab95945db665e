package volume

import (
	"fmt"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Check reads all of the volume's rows and reports each way in which they
// contradict one another.
func (v *Volume) Check(report func(problem string)) {
	var (
		totals protocol.Volume
		links  int
	)
	for o := range v.objectsSince(0) {
		if problem := v.checkObject(o); problem != "" {
			report(fmt.Sprintf("%s (%s) %s", printable.Name(v.Path(o)), o.ID, problem))
		}
		totals.Bytes, totals.Objects, links = totals.Bytes+o.Content.Size, totals.Objects+count(o.Exists()), links+len(o.Links)
		if len(v.stored) > pageObjects {
			clear(v.stored)
		}
	}
	for _, id := range scan(v.tx, v.lineage.Layers, entries, nil) {
		links -= int(count(!id.IsZero()))
	}
	if links < 0 {
		report(fmt.Sprintf("%d directory entries belong to no object", -links))
	}
	for _, c := range conflicts.Scan(v.tx, nil, nil) {
		totals.Conflicts += count(c.State == protocol.Open)
	}
	if !v.Object(tree.Root).Exists() {
		report("it has no root directory")
	}
	if s := v.state; totals.Bytes != s.Bytes || totals.Objects != s.Objects || totals.Conflicts != s.Conflicts {
		report(fmt.Sprintf("it holds %d bytes, %d objects and %d open conflicts, but its totals say %d, %d and %d",
			totals.Bytes, totals.Objects, totals.Conflicts, s.Bytes, s.Objects, s.Conflicts))
	}
}

func (v *Volume) checkObject(o tree.Object) (problem string) {
	if err := o.Validate(); err != nil {
		return "is invalid: " + err.Error()
	}
	if _, listed := changes.Get(v.tx, kv.Key(kv.Number(o.Stamp), o.ID[:])); o.Stamp > v.state.Stamp || o.Stamp > v.state.Horizon && !listed {
		return "is not in the history"
	}
	for _, link := range o.Links {
		if get(v.tx, v.lineage.Layers, entries, entryKey(link)) != o.ID {
			return "is not in its directory"
		}
		if dir := v.Object(link.Dir); !dir.Exists() || dir.Kind != tree.Dir {
			return "has no directory"
		}
		if o.Kind == tree.Dir && tree.Within(v, link.Dir, o.ID) {
			return "is inside itself"
		}
	}
	return ""
}
