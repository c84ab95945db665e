package regain

import (
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// A record is contested by giving it a starting point that Vice's side cannot have.
var (
	unseenContents = content.Ref{Hash: content.Hash{1}, Size: 1}
	unseenValue    = tree.Value{Number: -1}
)

// apply makes the changes to an object that the lost history has left in existence.
func (m *merger) apply(o *object) {
	switch {
	case !o.Exists():
	case m.current(o).Exists():
		if o.verdicts[tree.Names] != passed {
			m.giveNames(o)
		}
		m.setAttributes(o)
		m.storeContents(o)
	case o.verdicts[tree.Names] == uncontested:
		m.create(o)
	case o.verdicts[tree.Contents] != passed && o.Kind == tree.File:
		m.storeContents(o) // which brings it back: a write outweighs a removal
	}
}

func (m *merger) create(o *object) {
	if !o.hasBytes {
		if o.isRewritten {
			m.noteMissing(o)
		}
		o.pass()
		return
	}
	create := m.record(tree.OpCreate, o)
	create.Traits, create.To = o.Traits, m.names(o)[0]
	records := []tree.Record{create}
	for _, name := range slices.Sorted(maps.Keys(o.Xattrs)) {
		records = append(records, m.set(o, tree.Attribute(name), tree.Value{}))
	}
	if !o.Content.IsZero() {
		records = append(records, m.store(o, content.Ref{}))
	}
	m.claim(o, records...)
	o.verdicts = [tree.Aspects]verdict{uncontested, uncontested, uncontested, uncontested}
	if len(o.Links) > 1 && m.current(o).HasLink(create.To) {
		m.giveNames(o)
	}
	m.keepMissing(o)
}

func (m *merger) set(o *object, a tree.Attribute, was tree.Value) tree.Record {
	r := m.record(tree.OpSet, o)
	r.Attribute, r.Was, r.Value = a, was, o.Get(a)
	return r
}

func (m *merger) store(o *object, seen content.Ref) tree.Record {
	r := m.record(tree.OpStore, o)
	r.Content, r.Seen.Content = o.Content, seen
	if r.Enclosure = tree.EnclosureOf(nodeView(m.byID), o.Object); r.Enclosure != nil {
		r.Enclosure.Dir, r.Enclosure.Stamp = m.target(r.Enclosure.Dir), m.lost.Fork
	}
	return r
}

func (m *merger) setAttributes(o *object) {
	now := m.current(o)
	if o.verdicts[tree.Attributes] == passed || !now.Exists() {
		return
	}
	isContested := o.verdicts[tree.Attributes] == contested
	xattrs := slices.Collect(maps.Keys(o.Xattrs))
	if !isContested { // or else Vice's side may have added them
		xattrs = slices.AppendSeq(xattrs, maps.Keys(now.Xattrs))
	}
	slices.Sort(xattrs)
	attributes := slices.Clone(tree.AccessAttributes[:])
	for _, name := range slices.Compact(xattrs) {
		attributes = append(attributes, tree.Attribute(name))
	}
	var records []tree.Record
	for _, a := range attributes {
		if now.Get(a) == o.Get(a) {
			continue
		}
		r := m.set(o, a, now.Get(a))
		if isContested {
			r.Was = unseenValue
		}
		// Wider access must not open contents that it was not meant for.
		r.Prior = &tree.Prior{Stamp: m.lost.Fork, Access: now.Access(), Seen: tree.Seen{Content: o.Content}}
		if o.verdicts[tree.Contents] == uncontested && o.hasBytes {
			r.Prior.Seen.Content = now.Content
		}
		records = append(records, r)
	}
	if len(records) > 0 {
		m.certify(o, records...)
	}
}

func (m *merger) storeContents(o *object) {
	now := m.current(o)
	switch verdict := o.verdicts[tree.Contents]; {
	case verdict == passed || o.Kind != tree.File || now.Exists() && now.Content == o.Content:
	case !o.hasBytes:
		if verdict == uncontested {
			m.noteMissing(o)
		}
		o.verdicts[tree.Contents] = passed
	default:
		r := m.store(o, now.Content)
		if verdict == contested {
			r.Seen.Content = unseenContents
		}
		r.Prior = &tree.Prior{Stamp: m.lost.Fork, Access: o.Access(), Name: m.names(o)[0]}
		m.certify(o, r)
		m.keepMissing(o)
	}
}

// noteMissing lets the records of a node that has seen o's contents apply as if Vice had those.
func (m *merger) noteMissing(o *object) {
	note, stamp := m.note(o.ID), o.ChangedAt(tree.Contents)
	if m.covers(note.Missing, stamp) {
		return
	}
	now := m.current(o)
	now.ID, now.Lost = m.target(o.ID), &tree.LostVersion{Content: o.Content}
	m.v.Put(now)
	note.Missing = m.markAt(stamp)
}

// keepMissing is for a file that has just got an earlier version than the missing one.
func (m *merger) keepMissing(o *object) {
	now, missing := m.current(o), o.server.Lost
	isEarlier := missing != nil && missing.Content != o.Content && m.covers(m.note(o.ID).Missing, o.ChangedAt(tree.Contents))
	if isEarlier && now.Exists() && now.Content == o.Content {
		now.Lost = missing
		m.v.Put(now)
	}
}

// setTimes gives the node's times to an object that now has the node's contents.
func (m *merger) setTimes(o *object) {
	now := m.current(o)
	if o.verdicts[tree.Times] != uncontested || !o.Exists() || !now.Exists() || m.note(o.ID).Twin != (tree.ID{}) {
		return
	}
	if now.Content != o.Content {
		o.verdicts[tree.Times] = passed
		return
	}
	if !now.Agrees(o.Object, tree.Times) {
		now.Atime, now.Mtime, now.Ctime = o.Atime, o.Mtime, max(o.Ctime, o.server.Ctime)
		m.v.Put(now)
	}
}

// nodeView implements tree.Objects with the node's states.
type nodeView map[tree.ID]*object

func (v nodeView) Object(id tree.ID) tree.Object {
	if o := v[id]; o != nil {
		return o.Object
	}
	return tree.Object{}
}
