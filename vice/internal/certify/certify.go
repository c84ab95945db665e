// Package certify decides what becomes of each record that a node sends.
//
// It is the thesis's hybrid certification with its proposed improvements:
// contents are certified by hash or version, names and each attribute by
// value, and counters not at all; twins pass. Where the thesis gives up, it
// diverts the one record so that both sides live, and notes that in a conflict
// record. It has no I/O and no clock of its own.
package certify

import (
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/merge"
)

// Volume is the state that certification reads and changes.
type Volume interface {
	tree.Store
	// State follows the changes made so far.
	State() protocol.Volume
	Conflict(id tree.ID) (protocol.Conflict, bool)
	PutConflict(c protocol.Conflict)
	DeleteConflict(id tree.ID)
	// IsDone reports whether an earlier batch has dealt with the record.
	IsDone(record tree.ID) bool
}

// Contents are the volume's file contents.
type Contents interface {
	Has(ref content.Ref) bool
	Merge(resolver protocol.Resolver, versions merge.Versions) (merged content.Ref, ok bool)
}

const lacksContents = "Vice does not have the file's contents"

// Batch applies a valid batch to v at the time now. The outcome lacks its stamp.
func Batch(v Volume, contents Contents, batch protocol.Batch, now int64) protocol.Outcome {
	c := &certifier{
		editor:     editor{v: v, node: batch.Node, now: now},
		contents:   contents,
		context:    map[tree.ID]tree.Object{},
		stores:     map[tree.ID]tree.Record{},
		reserved:   map[tree.ID]int64{},
		redirects:  map[tree.ID]tree.ID{},
		explained:  map[tree.ID]bool{},
		scratch:    map[tree.Link]bool{},
		doomed:     map[tree.ID]bool{},
		made:       map[tree.ID]bool{},
		revived:    map[tree.ID]bool{},
		passedOver: map[tree.ID]bool{},
	}
	var records []tree.Record
	for _, r := range batch.Records {
		if !v.IsDone(r.ID) {
			records = append(records, r)
			if r.Op == tree.OpStore {
				c.stores[r.Object] = r
			} else if victim, _ := r.Victim(); r.Last {
				c.doomed[victim] = true
			}
		}
	}
	for _, o := range batch.Context {
		c.context[o.ID] = o
	}
	databases := indexDatabases(batch.Databases, records)

	var (
		outcome protocol.Outcome
		backlog tree.Backlog
	)
	for _, r := range records {
		db := databases[r.Object]
		reason := db.refusal()
		// A file that has been made must get its contents, whatever else of it is held back.
		blocked := backlog.Blocks(r) && (r.Op != tree.OpStore || !c.made[r.Object])
		if !blocked && reason == "" {
			reason = c.admit(db.members(r.Object))
		}
		if !blocked && reason == "" && !contents.Has(r.Content) { // admit looks at a file's last store
			reason = lacksContents
		}
		if blocked || reason != "" {
			backlog.Hold(r, v)
			db.refuse(reason)
			outcome.Refusals = append(outcome.Refusals, protocol.Refusal{Record: r.ID, Reason: reason})
		} else if db == nil || !c.divertDatabase(db, r) {
			c.certify(r)
		}
	}
	c.reviewAsides()
	c.reviewRevivals()
	for _, from := range c.redirected {
		outcome.Redirects = append(outcome.Redirects, protocol.Redirect{From: from, To: c.target(from)})
	}
	return outcome
}

// certifier is the state of one batch.
type certifier struct {
	editor
	contents Contents

	context map[tree.ID]tree.Object // the node's own view of objects
	stores  map[tree.ID]tree.Record // the batch's store of each file
	doomed  map[tree.ID]bool        // what the batch does away with
	made    map[tree.ID]bool        // what it has created so far
	revived map[tree.ID]bool        // and what it has brought back

	reserved      map[tree.ID]int64 // growth that was admitted and has yet to happen
	reservedTotal int64

	redirects  map[tree.ID]tree.ID
	redirected []tree.ID // the keys of redirects, in order

	asides       []aside
	revivedAside []revival
	explained    map[tree.ID]bool   // directories that stay for a reason already recorded
	scratch      map[tree.Link]bool // names whose contents nobody needs
	passedOver   map[tree.ID]bool   // removed files whose moves have not brought them back
}

// admit decides, at the first record of some files, whether their stores can
// be taken. If not, it says why: none of their records may then apply, lest
// others see a file without its contents.
func (c *certifier) admit(files []tree.ID) (reason string) {
	for _, id := range files {
		store, stored := c.stores[id]
		if _, admitted := c.reserved[id]; admitted || !stored {
			continue
		}
		if !c.contents.Has(store.Content) {
			return lacksContents
		}
		state, growth := c.v.State(), c.growth(store)
		if capacity := state.Settings.Capacity; capacity > 0 && growth > 0 && state.Bytes+c.reservedTotal+growth > capacity {
			return fmt.Sprintf("the volume is full: it needs %s more and holds %s of %s", bytes(growth), bytes(state.Bytes), bytes(capacity))
		}
		c.reserved[id] = growth
		c.reservedTotal += growth
	}
	return ""
}

func bytes(n int64) string { return humanize.IBytes(uint64(n)) }

// growth is the room that a store needs. Where a resolver is to run, that is less than a
// kept copy would take, but never 0: so failed merges pass the capacity by one copy at most.
func (c *certifier) growth(store tree.Record) int64 {
	o, size := c.v.Object(store.Object), store.Content.Size
	switch {
	case !o.Exists() || len(o.Links) == 0:
		return size
	case store.Seen.Covers(o) || o.Content == store.Content:
		return max(0, size-o.Content.Size)
	}
	switch c.v.State().Settings.ResolverFor(tree.Path(c.v, o.Links[0])) {
	case protocol.PreferServer:
		return 1
	case protocol.PreferLocal:
		return max(1, size-o.Content.Size)
	case protocol.MergeText, protocol.Append:
		return max(1, size-store.Seen.Content.Size)
	default:
		return size
	}
}

func (c *certifier) certify(r tree.Record) {
	if r.Op == tree.OpStore {
		c.reservedTotal -= c.reserved[r.Object]
		c.reserved[r.Object] = 0
	}
	for _, id := range r.Touched() {
		r = r.Redirected(id, c.target(id))
	}
	if o := c.v.Object(r.Object); o.Exists() && o.Kind != r.Kind && r.Op != tree.OpRemove {
		c.note(protocol.NotSet, r, o) // an object never changes its kind
		return
	}
	switch r.Op {
	case tree.OpCreate:
		c.create(r)
	case tree.OpStore:
		c.store(r)
	case tree.OpSet:
		c.set(r)
	case tree.OpLink:
		c.link(r)
	case tree.OpRemove:
		c.remove(r)
	case tree.OpRename:
		c.rename(r)
	}
	c.dropHusk(r)
}

// redirect makes the batch's later records, and the node, use to for from.
func (c *certifier) redirect(from, to tree.ID) {
	if _, done := c.redirects[from]; !done && c.target(to) != from {
		c.redirects[from] = to
		c.redirected = append(c.redirected, from)
	}
}

func (c *certifier) target(id tree.ID) tree.ID {
	for {
		next, redirected := c.redirects[id]
		if !redirected {
			return id
		}
		id = next
	}
}

// note records a conflict in which r was not applied, or not as it was meant.
// other is the object as the other side left it.
func (c *certifier) note(kind protocol.ConflictKind, r tree.Record, other tree.Object) {
	c.open(c.conflictOf(kind, r, other))
}

func (c *certifier) conflictOf(kind protocol.ConflictKind, r tree.Record, other tree.Object) protocol.Conflict {
	conflict := protocol.Conflict{ID: r.ID, Kind: kind, Record: r, Local: r.Content, Server: other.Content}
	if kind != protocol.NotSet {
		conflict.ServerNode = other.Author
	}
	for _, links := range [][]tree.Link{c.v.Object(r.Object).Links, r.Names(), c.context[r.Object].Links, {{Dir: tree.Root, Name: "."}}} {
		if len(links) > 0 {
			conflict.Name = links[0]
			break
		}
	}
	return conflict
}
