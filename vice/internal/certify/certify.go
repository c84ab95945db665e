// Package certify decides what becomes of each record that a node sends.
//
// It is the thesis's hybrid certification with its proposed improvements:
// contents are certified by hash or version, names and each attribute by
// value, and counters not at all; twins pass. Where the thesis gives up, it
// diverts the one record so that both sides live, and notes that in a conflict
// record. It has no I/O and no clock of its own.
package certify

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/edit"
	"github.com/kubecoda/kubecoda/vice/internal/merge"
)

// Volume is the state that certification reads and changes.
type Volume interface {
	edit.Volume
	// DatabaseNote returns the zero note if there is none.
	DatabaseNote(key tree.ID) DatabaseNote
	PutDatabaseNote(key tree.ID, note DatabaseNote)
	// PendingSave returns the file that was moved from name to a backup, if no new version has followed.
	PendingSave(name tree.Link) tree.Object
	// IsDone reports whether an earlier batch has dealt with the record.
	IsDone(record tree.ID) bool
	// Discard drops all the changes made so far.
	Discard()
}

// Contents are the volume's file contents.
type Contents interface {
	Has(ref content.Ref) bool
	Merge(resolver protocol.Resolver, versions merge.Versions) (merged content.Ref, ok bool)
}

// Batch applies a valid batch to v at the time now: all of it, or else nothing,
// with a refusal of each record that is not done. The outcome lacks its stamp.
func Batch(v Volume, contents Contents, batch protocol.Batch, now int64) protocol.Outcome {
	batch.Records = without(batch.Records, func(r tree.Record) bool { return v.IsDone(r.ID) })
	if reasons := missingContents(contents, batch.Records); len(reasons) > 0 {
		return refuse(batch.Records, reasons)
	}
	before := v.State()
	c := certifyWithSets(v, contents, batch, now)
	if reasons := overCapacity(before, v.State(), c.growths); len(reasons) > 0 {
		v.Discard()
		return refuse(batch.Records, reasons)
	}
	var outcome protocol.Outcome
	for _, from := range c.redirected {
		outcome.Redirects = append(outcome.Redirects, protocol.Redirect{From: from, To: c.target(from)})
	}
	return outcome
}

// without leaves records as they are, and copies them only if it must.
func without(records []tree.Record, drop func(tree.Record) bool) []tree.Record {
	if !slices.ContainsFunc(records, drop) {
		return records
	}
	return slices.DeleteFunc(slices.Clone(records), drop)
}

// certifier is the state of one batch.
type certifier struct {
	*edit.Editor
	v        Volume
	node     string
	now      int64
	contents Contents

	context map[tree.ID]tree.Object  // the node's own view of objects
	stores  map[tree.ID]*tree.Record // the batch's store of each file
	dated   map[tree.ID]bool         // what it gives a modification time of a program's choice
	doomed  map[tree.ID]bool         // what the batch does away with
	made    map[tree.ID]bool         // what it has created so far
	revived map[tree.ID]bool         // and what it has brought back

	databases  map[tree.ID]*database // by each of their objects
	growths    []growth
	lastGrowth map[tree.ID]int // by object: its place in growths

	subject    tree.ID // the object of the record in hand, as its node knows it
	redirects  map[tree.ID]tree.ID
	redirected []tree.ID // the keys of redirects, in order

	asides []tree.ID // the kept copies that the batch has made, in order
	// bases has the version that each of them grew from, or nil if no resolver is to run.
	bases        map[tree.ID]*content.Ref
	priors       map[tree.ID]*tree.Prior // for those that are saves: what the node knew of the document
	revivedAside []revival
	revivals     map[tree.ID]tree.ID // by object: the conflict that says it has brought back its directory
	explained    map[tree.ID]bool    // directories that stay for a reason already recorded
	scratch      map[tree.Link]bool  // names whose contents nobody needs
	passedOver   map[tree.ID]bool    // removed files whose moves have not brought them back

	setsRound
	savesRound
	accessRound
	enclosureRound
}

func newCertifier(v Volume, contents Contents, batch protocol.Batch, now int64) *certifier {
	c := &certifier{
		Editor:         edit.New(v, batch.Node, now),
		v:              v,
		node:           batch.Node,
		now:            now,
		contents:       contents,
		context:        map[tree.ID]tree.Object{},
		stores:         map[tree.ID]*tree.Record{},
		databases:      indexDatabases(batch.Databases, batch.Records),
		lastGrowth:     map[tree.ID]int{},
		redirects:      map[tree.ID]tree.ID{},
		bases:          map[tree.ID]*content.Ref{},
		priors:         map[tree.ID]*tree.Prior{},
		revivals:       map[tree.ID]tree.ID{},
		dated:          map[tree.ID]bool{},
		savesRound:     findSaves(v, batch),
		accessRound:    newAccessRound(batch.Records),
		enclosureRound: newEnclosureRound(batch.Records),
		explained:      map[tree.ID]bool{},
		scratch:        map[tree.Link]bool{},
		doomed:         map[tree.ID]bool{},
		made:           map[tree.ID]bool{},
		revived:        map[tree.ID]bool{},
		passedOver:     map[tree.ID]bool{},
		setsRound:      setsRound{keptDirOf: map[*atomicSet]*keptDir{}, keptBy: map[tree.ID]*keptDir{}, entered: map[tree.ID]bool{}},
	}
	for i, r := range batch.Records {
		if r.Op == tree.OpStore {
			c.stores[r.Object] = &batch.Records[i]
		} else if victim, _ := r.Victim(); r.Last {
			c.doomed[victim] = true
		} else if r.Op == tree.OpSet && r.Attribute == tree.Mtime && !r.IsTouch() {
			c.dated[r.Object] = true
		}
	}
	for _, o := range batch.Context {
		c.context[o.ID] = o
	}
	return c
}

func (c *certifier) run(records []tree.Record) {
	for _, r := range records {
		before := c.v.State().Bytes
		if set := c.sets[r.ID]; set != nil {
			c.certifyInSet(set, r)
		} else {
			c.certifyInPlace(r)
		}
		c.noteGrowth(r, before)
	}
	c.finishSaves()
	c.reviewAsides()
	c.reviewRevivals()
	c.reviewEnclosures()
	c.reviewSets()
	for _, k := range c.keptDirs {
		before := c.v.State().Bytes
		k.finish()
		c.noteGrowth(tree.Record{ID: k.id}, before)
	}
}

func (c *certifier) certifyInPlace(r tree.Record) {
	if db := c.databases[r.Object]; db == nil || !c.divertDatabase(db, r) {
		c.certifyWithSaves(r)
	} else if r.Op == tree.OpStore {
		c.guardPlaced(db, r)
	}
}

// certifyWithSaves is certify for a record as the node has sent it.
func (c *certifier) certifyWithSaves(r tree.Record) {
	for _, s := range c.byStart[r.ID] {
		c.startSave(s)
	}
	if r.Op == tree.OpSet && c.united[r.Object] && r.Attribute.IsAccess() {
		return
	}
	if r, isLeft := c.withoutRetired(r); isLeft {
		c.subject = r.Object
		if r = c.follow(c.retarget(r)); r.ChangesWay() {
			c.changeWay(r)
		} else {
			c.certify(r)
		}
	}
}

// retarget returns r with the batch's redirects so far.
func (c *certifier) retarget(r tree.Record) tree.Record {
	for _, id := range r.Touched() {
		r = r.Redirected(id, c.target(id))
	}
	return r
}

func (c *certifier) certify(r tree.Record) {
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

// divert is redirect for the subject, whatever it has stood for so far. The node may know that
// other object too, and its records about it must stay with it.
func (c *certifier) divert(to tree.ID) {
	c.redirect(c.subject, to)
	c.redirects[c.subject] = to
}

// target follows the redirects from id, and shortens the way for the next time.
func (c *certifier) target(id tree.ID) tree.ID {
	next, redirected := c.redirects[id]
	if !redirected {
		return id
	}
	c.redirects[id] = c.target(next)
	return c.redirects[id]
}

// note records a conflict in which r was not applied, or not as it was meant.
// other is the object as the other side left it.
func (c *certifier) note(kind protocol.ConflictKind, r tree.Record, other tree.Object) {
	c.Open(c.conflictOf(kind, r, other))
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
