// Package regain takes back what a node has of a history that Vice has lost.
//
// It compares the node's state of each object with Vice's, one aspect at a time. What only the
// lost history has changed is applied. What both have changed is certified as a record whose
// writer had not seen Vice's side, so it becomes an ordinary conflict. A note on each object says
// which lost change it has got, so nodes that were at different points of the lost history can
// come in any order.
package regain

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"github.com/dustin/go-humanize"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/runs"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/certify"
	"github.com/kubecoda/kubecoda/vice/internal/edit"
)

// Volume is the state that Batch reads and changes.
type Volume interface {
	certify.Volume
	// LostNote returns the zero note if there is none.
	LostNote(object tree.ID) Note
	// LostRuns returns the runs of the lost history that ends with the given one.
	LostRuns(last uint64) []runs.Run
	// PutLost stores notes that refer to history, and has the commit raise the stamp if any is new.
	PutLost(history []runs.Run, notes map[tree.ID]*Note, now int64)
}

// merger is the state of one batch.
type merger struct {
	*edit.Editor
	v        Volume
	contents certify.Contents
	batch    protocol.Batch
	lost     *protocol.Lost
	now      int64

	// objects have directories first, and each after the one above it.
	objects []*object
	byID    map[tree.ID]*object
	notes   map[tree.ID]*Note
	// histories are the lost ones that have been read, by their last runs.
	histories map[uint64][]runs.Run
	records   int
}

// object is one object in both histories.
type object struct {
	// Object is the node's state.
	tree.Object
	isRewritten bool
	// server is Vice's state from before the batch.
	server   tree.Object
	verdicts [tree.Aspects]verdict
	// hasBytes says that Vice has the node's contents.
	hasBytes bool
	parked   []parkedName
	// enclosure, unless nil, is the closed directory that it was behind before the batch.
	enclosure *tree.Enclosure
	// isRemade is set once remakeDirs has turned to the directory.
	isRemade bool
}

// Batch applies a valid batch that has Lost to v at the time now: all of it, or else nothing,
// with one refusal. The outcome lacks its stamp.
func Batch(v Volume, contents certify.Contents, batch protocol.Batch, now int64) protocol.Outcome {
	for _, o := range batch.Lost.Objects {
		if !o.IsLacking && !contents.Has(o.Object.Content) {
			return refuse("Vice has dropped the contents of a file before their commit")
		}
	}
	before := v.State()
	m := &merger{
		Editor: edit.New(v, batch.Node, now), v: v, contents: contents, batch: batch, lost: batch.Lost, now: now,
		byID: map[tree.ID]*object{}, notes: map[tree.ID]*Note{}, histories: map[uint64][]runs.Run{},
	}
	m.load()
	m.judgeDatabases()
	m.withholdRemovals()
	for _, step := range []func(*object){m.postponeOpening, m.noteEnclosure, m.vacate, m.apply, m.dropParked} {
		for _, o := range m.objects {
			step(o)
		}
	}
	m.removeDirs()
	for _, o := range m.objects {
		m.guardOpened(o)
		m.setTimes(o)
		m.markDone(o)
	}

	capacity, after := before.Settings.Capacity, v.State().Bytes
	if capacity > 0 && after > max(capacity, before.Bytes) {
		v.Discard()
		return refuse(fmt.Sprintf("the volume is full: it needs %s more", humanize.IBytes(uint64(after-capacity))))
	}
	v.PutLost(m.lost.History.Runs, m.notes, now)
	return protocol.Outcome{}
}

func refuse(reason string) protocol.Outcome {
	return protocol.Outcome{Refusals: []protocol.Refusal{{Reason: reason}}}
}

// load pairs each of the node's objects with Vice's.
func (m *merger) load() {
	for _, lost := range m.lost.Objects {
		o := &object{Object: lost.Object, isRewritten: lost.IsRewritten, server: m.v.Object(m.target(lost.Object.ID))}
		if m.byID[o.ID] != nil || o.Exists() && o.server.Exists() && o.Kind != o.server.Kind {
			continue // no Venus sends that
		}
		o.hasBytes = !o.Exists() || m.contents.Has(o.Content)
		for a := range tree.Aspects {
			o.verdicts[a] = m.judge(o, a)
		}
		m.objects, m.byID[o.ID] = append(m.objects, o), o
	}
	ranks := map[tree.ID]int{tree.Root: 0}
	for _, o := range m.objects {
		m.rank(o, ranks)
	}
	slices.SortStableFunc(m.objects, func(a, b *object) int { return cmp.Compare(ranks[a.ID], ranks[b.ID]) })
}

// rank returns the depth of a directory on the node, and more than any depth for another object. o may be nil.
func (m *merger) rank(o *object, ranks map[tree.ID]int) int {
	if o == nil {
		return 0
	}
	if _, isKnown := ranks[o.ID]; !isKnown {
		ranks[o.ID] = protocol.MaxStagedRecords // which also ends a cycle
		if o.Kind == tree.Dir && o.Exists() {
			ranks[o.ID] = m.rank(m.byID[o.Links[0].Dir], ranks) + 1
		}
	}
	return ranks[o.ID]
}

// target returns the object that stands for one of the node's at Vice.
func (m *merger) target(id tree.ID) tree.ID { return cmp.Or(m.note(id).Twin, id) }

// current returns Vice's state of o with the changes so far.
func (m *merger) current(o *object) tree.Object { return m.v.Object(m.target(o.ID)) }

// names returns the names that the node has for o, in Vice's directories.
func (m *merger) names(o *object) []tree.Link {
	names := slices.Clone(o.Links)
	for i := range names {
		names[i].Dir = m.target(names[i].Dir)
	}
	return names
}

// record returns a new record about o.
func (m *merger) record(op tree.Op, o *object) tree.Record {
	m.records++
	return tree.Record{ID: m.batch.ID.Derive(strconv.Itoa(m.records)), Op: op, Time: m.now, Object: m.target(o.ID), Kind: cmp.Or(o.Kind, o.server.Kind)}
}

// certify has records about o certified as a node's would be.
func (m *merger) certify(o *object, records ...tree.Record) protocol.Outcome {
	m.remakeDirs(o)
	batch := protocol.Batch{ID: m.batch.ID, Node: m.batch.Node, Records: records}
	m.addContext(&batch, o, map[tree.ID]bool{})
	return certify.Batch(unbounded{m.v}, m.contents, batch, m.now)
}

// remakeDirs makes the directories of o again, if a later part of the lost history has removed them.
// The node that brought that did not know of o. One that does can then remove both.
func (m *merger) remakeDirs(o *object) {
	for _, name := range o.Links {
		dir := m.byID[name.Dir]
		if dir == nil || dir.isRemade || dir.Kind != tree.Dir || len(dir.Links) == 0 || m.current(dir).Exists() {
			continue
		}
		if dir.server.Stamp <= m.note(dir.ID).Marks[tree.Names].Applied {
			dir.isRemade = true
			m.create(dir)
		}
	}
}

// addContext adds o, and the directories above it that Vice lacks.
func (m *merger) addContext(batch *protocol.Batch, o *object, isAdded map[tree.ID]bool) {
	known := tree.Object{ID: m.target(o.ID), Kind: o.Kind, Traits: o.Traits, Links: m.names(o), Xattrs: o.Xattrs, Content: o.Content}
	known.Atime, known.Mtime, known.Ctime = o.Atime, o.Mtime, o.Ctime
	batch.Context, isAdded[o.ID] = append(batch.Context, known), true
	for _, name := range o.Links {
		if dir := m.byID[name.Dir]; dir != nil && !isAdded[dir.ID] && !m.current(dir).Exists() {
			m.addContext(batch, dir, isAdded)
		}
	}
}

// unbounded hides the capacity, which counts for the whole batch and not for its steps.
type unbounded struct{ certify.Volume }

func (u unbounded) State() protocol.Volume {
	state := u.Volume.State()
	state.Settings.Capacity = 0
	return state
}
