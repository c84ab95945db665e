package certify

import (
	"cmp"
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/permit"
)

// A writer may rely on a closed directory, and leave a secret in it at 0644. If another node has
// opened a way to that file meanwhile, by a chmod, a chown, a move or a link, the file's own mode
// must do what the directory did. Whichever of the two sides arrives second sees to that.

// enclosureRound is what one round knows about where its node has put things.
type enclosureRound struct {
	records   []tree.Record
	positions map[tree.ID]int // of the records that have an Enclosure
	// wayChanges has, by object, the positions of the records that change the way to it.
	wayChanges map[tree.ID][]int
	// lastDirs has the directory in which the batch gives each object its last name.
	lastDirs map[tree.ID]tree.ID
}

func newEnclosureRound(records []tree.Record) enclosureRound {
	round := enclosureRound{records: records, positions: map[tree.ID]int{}, wayChanges: map[tree.ID][]int{}, lastDirs: map[tree.ID]tree.ID{}}
	for i, r := range records {
		if r.Enclosure != nil {
			round.positions[r.ID] = i
		}
		if r.ChangesWay() {
			round.wayChanges[r.Object] = append(round.wayChanges[r.Object], i)
		}
		if !r.To.Dir.IsZero() {
			round.lastDirs[r.Object] = r.To.Dir
		}
	}
	return round
}

// reliedOn returns the enclosure that the node leaves around what r has written or moved, which
// is now o. The node may open it later itself, as tar does with each directory that it has filled.
func (c *certifier) reliedOn(r tree.Record, o tree.Object) *tree.Enclosure {
	if r.Enclosure == nil || !o.Exists() {
		return nil
	}
	at, way := c.positions[r.ID], tree.Ways(c.v, o)[0]
	subject := c.records[at].Object
	for c.records[at].Enclosure != nil {
		closed, next := c.records[at].Enclosure.Dir, len(c.records)
		consider := func(id tree.ID) {
			for _, i := range c.wayChanges[id] {
				if i > at && (id == closed || c.records[i].Op != tree.OpSet) {
					next = min(next, i)
				}
			}
		}
		consider(subject)
		consider(closed)
		for _, dir := range way {
			if dir.ID == c.target(closed) {
				break
			}
			consider(dir.ID)
		}
		if next == len(c.records) {
			break
		}
		at = next
	}
	return c.records[at].Enclosure
}

// changeWay certifies a record that may open a way, and guards what its node had not heard of.
func (c *certifier) changeWay(r tree.Record) {
	before := c.v.Object(r.Object)
	enclosure := tree.EnclosureOf(c.v, before)
	isGivenAway := r.Attribute == tree.UID && before.Get(tree.UID) == r.Was && r.Value != r.Was
	if isGivenAway && !before.Access().AdmitsOthers() && len(c.unheardOf(before, r.Prior)) > 0 {
		// No mode would help: `chown -R` has given the files away already.
		c.note(protocol.NotSet, r, before)
		return
	}
	c.certify(r)
	after := c.v.Object(r.Object)
	if !after.Exists() || after.Access() == before.Access() && slices.Equal(after.Links, before.Links) {
		return
	}
	after.WayChanges = after.WayChanges.With(c.ThisChange())
	c.v.Put(after)
	if enclosure == nil || !c.isOpened(after, enclosure.Access) {
		return
	}
	for _, id := range c.unheardOf(after, r.Prior) {
		if o := c.v.Object(id); c.isOpened(o, o.Enclosed.Enclosure) {
			c.enclose(o, o.Enclosed.Enclosure, r)
		}
	}
}

// unheardOf returns what other nodes have put behind a closed directory since prior, at or below top.
func (c *certifier) unheardOf(top tree.Object, prior *tree.Prior) (found []tree.ID) {
	if prior == nil || !top.Exists() {
		return nil
	}
	if top.Enclosed != nil && top.Enclosed.By.IsNewsTo(c.node, prior.Stamp) {
		found = append(found, top.ID)
	}
	if top.Kind == tree.Dir {
		for _, name := range c.v.Names(top.ID) {
			found = append(found, c.unheardOf(c.v.Lookup(tree.Link{Dir: top.ID, Name: name}), prior)...)
		}
	}
	return found
}

// isOpened reports whether someone can reach o whom enclosure kept out.
func (c *certifier) isOpened(o tree.Object, enclosure tree.Access) bool {
	return slices.ContainsFunc(tree.Ways(c.v, o), func(way []tree.Object) bool { return permit.Opens(way, enclosure) })
}

// isOpenedByOthers is isOpened for the enclosure that r relies on, which may be nil. It is false
// if only the node itself has changed the ways to o since.
func (c *certifier) isOpenedByOthers(o tree.Object, r tree.Record, enclosure *tree.Enclosure) bool {
	if enclosure == nil {
		return false
	}
	isNews := func(change tree.Change) bool { return change.IsNewsTo(c.node, enclosure.Stamp) }
	isChanged := func(o tree.Object) bool { return slices.ContainsFunc(o.WayChanges[:], isNews) }
	isMoved := isChanged(o) || c.hasFollowedElsewhere(o, r)
	return slices.ContainsFunc(tree.Ways(c.v, o), func(way []tree.Object) bool {
		return permit.Opens(way, enclosure.Access) && (isMoved || slices.ContainsFunc(way, isChanged))
	})
}

// hasFollowedElsewhere reports whether a save has taken what r stores to a directory that its node did not choose.
func (c *certifier) hasFollowedElsewhere(file tree.Object, r tree.Record) bool {
	chosen := cmp.Or(c.lastDirs[c.records[c.positions[r.ID]].Object], c.knownName(r).Dir)
	return (c.followed[file.ID] || c.priors[file.ID] != nil) && file.Links[0].Dir != c.target(chosen)
}

// enclose takes from o the rights that were of no use to anyone behind enclosure.
func (c *certifier) enclose(o tree.Object, enclosure tree.Access, cause tree.Record) {
	holdsData := o.Kind == tree.Dir || !o.Content.IsZero()
	if access := permit.Behind(o.Access(), enclosure); holdsData && access != o.Access() {
		c.narrow(o, access, o.Mode, c.node, cause)
	}
}

// reviewEnclosures runs at the end of the batch, when each store's contents have found their file.
func (c *certifier) reviewEnclosures() {
	for _, r := range c.records {
		isKeptAside := c.sets[r.ID] != nil && c.sets[r.ID].cause != nil
		if r.Enclosure == nil || r.Op == tree.OpSet || r.Enclosure.Dir == r.Object || isKeptAside {
			continue
		}
		o := c.v.Object(c.target(r.Object))
		if db := c.databases[r.Object]; db != nil && db.verdict != byRecord {
			o = c.v.Object(db.placed[r.Object])
		}
		switch enclosure := c.reliedOn(r, o); {
		case enclosure == nil || o.Author != c.node: // nothing guards it, or the record has not been used
		case c.isOpenedByOthers(o, r, enclosure):
			c.enclose(o, enclosure.Access, r)
		case !c.isOpened(o, enclosure.Access):
			o.Enclosed = &tree.Enclosed{By: c.ThisChange(), Enclosure: enclosure.Access}
			c.v.Put(o)
		}
	}
}

// wouldGiveAway reports whether merging kept into other would hand contents that were written
// behind a closed directory to a new owner.
func (c *certifier) wouldGiveAway(kept, other tree.Object) bool {
	store := c.stores[kept.ID]
	return store != nil && kept.UID != other.UID && c.isOpenedByOthers(other, *store, c.reliedOn(*store, other))
}
