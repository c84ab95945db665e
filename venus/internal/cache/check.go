package cache

import (
	"fmt"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Check reads all of a volume's entries and reports each way in which they
// contradict the indexes, the totals or the log. It returns their number.
func (c *Cache) Check(report func(problem string)) (count int64) {
	var (
		sum      Totals
		blobs    = map[uint64]bool{}
		numbered int
	)
	for _, e := range entries.Scan(c.tx, nil, nil) {
		if problem := c.checkEntry(&e, blobs); problem != "" {
			report(fmt.Sprintf("%s %s", c.Describe(e.ID()), problem))
		}
		if count, sum.Bytes = count+1, sum.Bytes+e.Copy.Bytes; e.Copy.Unsent {
			sum.UnsentBytes += e.Copy.Bytes
		}
		sum.Growth += e.growth()
		if e.Node != 0 {
			numbered++
		}
	}
	for number, bytes := range trash.Scan(c.tx, nil, nil) {
		if sum.Bytes += bytes; blobs[kv.NumberOf(number)] {
			report(fmt.Sprintf("blob %x is in use and in the trash", kv.NumberOf(number)))
		}
	}
	for range nodes.Scan(c.tx, nil, nil) {
		numbered--
	}
	if numbered < 0 {
		report(fmt.Sprintf("%d inode numbers belong to no object", -numbered))
	}
	c.checkNames(report)
	if !c.Object(tree.Root).Exists() {
		report("it has no root directory")
	}
	if sum.Bytes != c.Totals.Bytes || sum.UnsentBytes != c.Totals.UnsentBytes {
		report(fmt.Sprintf("its copies take %d bytes, %d of them unsent, but its totals say %d and %d", sum.Bytes, sum.UnsentBytes, c.Totals.Bytes, c.Totals.UnsentBytes))
	}
	if c.Totals.Format == Format && sum.Growth != c.Totals.Growth {
		report(fmt.Sprintf("its unsent changes add %d bytes, but its totals say %d", sum.Growth, c.Totals.Growth))
	}
	c.Log.Check(report, func(id tree.ID) bool { return c.Entry(id) != nil && c.Entry(id).Local != nil })
	return count
}

// Describe names an object for people.
func (c *Cache) Describe(id tree.ID) string {
	if o := c.Object(id); o.Exists() && len(o.Links) > 0 {
		return printable.Name(tree.Path(c, o.Links[0]))
	}
	return "object " + id.String()
}

func (c *Cache) checkEntry(e *Entry, blobs map[uint64]bool) (problem string) {
	held, ledger := e.Copy, c.Log.Ledger(e.ID())
	shared := held.Exists() && blobs[held.Blob]
	blobs[held.Blob] = true
	switch owner, _ := nodes.Get(c.tx, e.Node.key()); {
	case e.View().Exists() && e.Node == 0 || e.Node != 0 && owner != e.ID():
		return "has no inode number of its own"
	case shared || held.Blob > c.Totals.LastNumber:
		return "has no blob of its own"
	case held.Unsent && ledger.Store == 0:
		return "has changes that are not in the log"
	case e.Local != nil && ledger.Mentions == 0 && !e.Pinned:
		return "differs from Vice's, but nothing in the log says how"
	}
	return ""
}

func (c *Cache) checkNames(report func(problem string)) {
	for key, h := range names.Scan(c.tx, nil, nil) {
		const nameAt = len(tree.ID{}) + 8
		link := tree.Link{Dir: tree.ID(key), Name: string(key[nameAt:])}
		base, _ := entries.Get(c.tx, h.Base[:])
		local, _ := entries.Get(c.tx, h.Local[:])
		if !h.Base.IsZero() && !base.Base.HasLink(link) || !h.Local.IsZero() && (local.Local == nil || !local.Local.HasLink(link)) {
			report(fmt.Sprintf("the name %s leads to an object that lacks it", printable.Name(tree.Path(c, link))))
		}
	}
}
