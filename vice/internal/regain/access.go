package regain

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/permit"
)

// The lost history has opened a way only to the contents that it had then. Vice may have others:
// older ones that the node cannot replace, or ones that were written since the restore.

// postponeOpening leaves the mere widening of a file's access to a node that has the contents too.
func (m *merger) postponeOpening(o *object) {
	if !o.isMissing() || !o.server.Exists() || o.verdicts[tree.Attributes] != uncontested {
		return
	}
	had, wanted := o.server.Access(), o.Access()
	if allowed, _ := permit.Withhold(wanted, had); allowed != wanted && had.Mode&^wanted.Mode == 0 {
		o.verdicts[tree.Attributes] = passed
	}
}

// noteEnclosure remembers the closed directory that o is behind, if the batch may change the way to o.
func (m *merger) noteEnclosure(o *object) {
	if o.server.Exists() && (o.verdicts[tree.Names] != passed || o.verdicts[tree.Attributes] != passed) {
		o.enclosure = tree.EnclosureOf(m.v, o.server)
	}
}

// guardOpened looks at what the batch has brought out from behind a closed directory.
func (m *merger) guardOpened(o *object) {
	if o.enclosure != nil {
		m.guard(m.current(o), o.enclosure.Access)
	}
}

// guard has the modes of the files at or below top do what enclosure did, unless the node knows their contents.
func (m *merger) guard(top tree.Object, enclosure tree.Access) {
	if !top.Exists() || !slices.ContainsFunc(tree.Ways(m.v, top), func(way []tree.Object) bool { return permit.Opens(way, enclosure) }) {
		return
	}
	if top.Kind == tree.Dir {
		for _, name := range m.v.Names(top.ID) {
			m.guard(m.v.Lookup(tree.Link{Dir: top.ID, Name: name}), enclosure)
		}
	}
	access := permit.Behind(top.Access(), enclosure)
	if top.Content.IsZero() || access == top.Access() || m.isKnownToNode(top) {
		return
	}
	asked := m.set(&object{Object: top}, tree.Mode, tree.Value{})
	m.SetAccess(top.ID, access)
	m.Open(protocol.Conflict{ID: asked.ID, Kind: protocol.NotSet, Name: top.Links[0], Record: asked})
}

// isKnownToNode reports whether the lost history ends with a file of Vice's as it is.
func (m *merger) isKnownToNode(file tree.Object) bool {
	if o := m.byID[file.ID]; o != nil {
		return o.Content == file.Content
	}
	note := m.note(file.ID)
	return m.isUntouched(file, note, tree.Contents) && m.isUntouched(file, note, tree.Names)
}
