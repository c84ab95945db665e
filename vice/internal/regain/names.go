package regain

import (
	"cmp"
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Lost moves are known only by their results, and objects may have swapped names. So each name
// that is to go is first changed to a temporary one, which no node ever sees.

// parkedName is a name that an object has given up, and the temporary one that it has instead.
type parkedName struct{ old, temporary tree.Link }

// vacate frees the names that o has lost.
func (m *merger) vacate(o *object) {
	if o.verdicts[tree.Names] == passed || len(o.server.Links) == 0 {
		return
	}
	if !o.Exists() && slices.Contains(o.verdicts[:tree.Times], contested) {
		m.spare(o, o.server.Links[0])
		return
	}
	if slices.ContainsFunc(o.Links, m.isInUnknownDir) {
		o.verdicts[tree.Names] = passed
	}
	if o.verdicts[tree.Names] != uncontested {
		return
	}
	wanted := m.names(o)
	for _, name := range m.current(o).Links {
		if !slices.Contains(wanted, name) {
			r := m.record(tree.OpRename, o)
			r.From, r.To = name, tree.Link{Dir: name.Dir, Name: ".coda-" + r.ID.String()}
			if m.Perform(r) == nil {
				o.parked = append(o.parked, parkedName{old: r.From, temporary: r.To})
			}
		}
	}
}

// isInUnknownDir reports whether neither Vice nor the node has the directory of a name.
func (m *merger) isInUnknownDir(name tree.Link) bool {
	return m.byID[name.Dir] == nil && !m.v.Object(m.target(name.Dir)).Exists()
}

// spare records that o stays at name, though the lost history has removed it.
func (m *merger) spare(o *object, name tree.Link) {
	r := m.record(tree.OpRemove, o)
	r.From = name
	m.Open(protocol.Conflict{ID: r.ID, Kind: protocol.NotRemoved, Name: name, Record: r, Server: o.server.Content, ServerNode: o.server.Author})
	o.verdicts = [tree.Aspects]verdict{contested, contested, contested, contested}
}

// giveNames gives an object that Vice has the names that it has gained.
func (m *merger) giveNames(o *object) {
	for _, name := range m.names(o) {
		if now := m.current(o); now.HasLink(name) || !now.Exists() {
			continue
		}
		r := m.record(tree.OpRename, o)
		r.To = name
		switch {
		case o.verdicts[tree.Names] == contested:
			r.From = m.current(o).Links[0]
			m.Open(protocol.Conflict{ID: r.ID, Kind: protocol.NotMoved, Name: r.From, Record: r, ServerNode: o.server.Author})
			return
		case len(o.parked) == 0 && o.Kind == tree.Dir:
			return
		case len(o.parked) == 0:
			r.Op = tree.OpLink
			m.claim(o, r)
		default:
			parked := o.parked[0]
			r.From, o.parked = parked.temporary, o.parked[1:]
			m.claim(o, r)
			m.unpark(o, parked)
		}
	}
}

// claim certifies records of which the first gives o a name.
func (m *merger) claim(o *object, records ...tree.Record) {
	m.displace(o, records[0])
	for _, redirect := range m.certify(o, records...).Redirects {
		if redirect.From != records[0].Object {
			continue
		}
		m.note(o.ID).Twin = redirect.To
		// Another node may know that the twin was removed to make way, which is too late now.
		if mark := m.markAt(o.ChangedAt(tree.Names)); !m.covers(m.note(redirect.To).Marks[tree.Names], mark.Change.Stamp) {
			m.note(redirect.To).Marks[tree.Names] = mark
		}
	}
}

// displace moves aside an object that must have left the name that r gives, though the node does
// not know how. The newer one gets the name, and a node that knows can still remove the older.
func (m *merger) displace(o *object, r tree.Record) {
	other := m.v.Lookup(r.To)
	if !other.Exists() || other.Kind == o.Kind && other.Content == o.Content && other.Target == o.Target {
		return
	}
	note := m.note(other.ID)
	if !m.isUntouched(other, note, tree.Names) || !m.isUntouched(other, note, tree.Contents) || m.hasNewEntry(other.ID) {
		return
	}
	author := cmp.Or(other.Author, m.batch.Node)
	conflict := protocol.Conflict{
		ID: other.ID, Kind: protocol.NameTaken, Name: r.To, KeptName: m.KeptName(r.To, author), LocalNode: author, ServerNode: m.batch.Node, Record: r,
	}
	if other.Kind == tree.File && o.Kind == tree.File {
		conflict.Kind = protocol.BothWrote
	}
	m.Move(other, r.To, conflict.KeptName)
	m.Open(conflict)
	if mark := note.Marks[tree.Names]; mark == (Mark{}) || !m.lost.History.Has(mark.Change) {
		note.Marks[tree.Names] = m.markAt(m.lost.Fork)
	}
	note.Marks[tree.Names].Applied = m.ThisChange().Stamp
}

// unpark gives o its old name back, or the nearest thing to it, if it still has the temporary one.
func (m *merger) unpark(o *object, parked parkedName) {
	now, name := m.v.Lookup(parked.temporary), parked.old
	if !now.Exists() {
		return
	}
	if !m.v.Lookup(name).Exists() {
		m.Move(now, parked.temporary, name)
		return
	}
	r := m.record(tree.OpRename, o)
	r.From, r.To = parked.temporary, name
	kept := m.KeptName(name, m.batch.Node)
	m.Move(now, parked.temporary, kept)
	m.Open(protocol.Conflict{ID: now.ID, Kind: protocol.NameTaken, Name: name, KeptName: kept, ServerNode: m.batch.Node, Record: r})
}

// dropParked takes away the temporary names that no new name has replaced, except a directory's.
func (m *merger) dropParked(o *object) {
	if o.server.Kind != tree.Dir {
		for _, parked := range o.parked {
			m.Unlink(m.v.Lookup(parked.temporary), parked.temporary)
		}
		o.parked = nil
	}
}

// removeDirs removes the directories that still have temporary names, deepest first.
func (m *merger) removeDirs() {
	dirs := slices.DeleteFunc(slices.Clone(m.objects), func(o *object) bool { return len(o.parked) == 0 })
	depths := map[*object]int{}
	for _, o := range dirs {
		depths[o] = len(tree.Ancestry(m.v, o.server.ID))
	}
	slices.SortStableFunc(dirs, func(a, b *object) int { return cmp.Compare(depths[b], depths[a]) })
	for _, o := range dirs {
		parked := o.parked[0]
		if m.v.IsEmpty(o.server.ID) && !o.Exists() {
			m.Unlink(m.current(o), parked.temporary)
			continue
		}
		m.unpark(o, parked)
		if m.hasNewEntry(o.server.ID) {
			m.spare(o, m.current(o).Links[0])
		} else {
			o.pass() // another node may know what has become of the entries
		}
	}
}

// hasNewEntry reports whether anything has come into a directory since the fork, other than from the lost history.
func (m *merger) hasNewEntry(dir tree.ID) bool {
	return slices.ContainsFunc(m.v.Names(dir), func(name string) bool {
		entry := m.v.Lookup(tree.Link{Dir: dir, Name: name})
		return entry.ChangedAt(tree.Names) > max(m.lost.Fork, m.note(entry.ID).Marks[tree.Names].Applied)
	})
}
