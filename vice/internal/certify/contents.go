package certify

import (
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/merge"
)

func (c *certifier) store(r tree.Record) {
	o := c.v.Object(r.Object)
	switch {
	case o.Exists() && r.Seen.Covers(o):
		_ = c.perform(r) // it is a file
	case o.Exists() && r.Appends && c.mergeAppends(o, r): // equal lines are no twins
	case o.Exists() && o.Content == r.Content: // a twin
	case r.Content == r.Seen.Content: // the node has changed nothing
	case !o.Exists():
		c.reviveWritten(r)
	default:
		c.fork(o, r)
	}
}

// fork deals with a store over contents that its node had not seen.
func (c *certifier) fork(file tree.Object, r tree.Record) {
	conflict := protocol.Conflict{ID: r.ID.Derive("kept"), Kind: protocol.BothWrote, Name: file.Links[0], ServerNode: file.Author, Record: r}
	if c.reconcile(&conflict, file, merge.Versions{Base: r.Seen.Content, Server: file.Content, Local: r.Content}) {
		return
	}
	kept := file
	kept.ID, kept.Links, kept.Author, kept.Appended = conflict.ID, nil, c.node, 0
	kept.Content, kept.Version, kept.Mtime, kept.Ctime = r.Content, r.ID, r.Time, r.Time
	conflict.KeptName = c.keptName(conflict.Name, c.node)
	_ = tree.Insert(c.v, kept, conflict.KeptName, r.Time) // the name is free
	c.setAside(conflict, nil)
	c.redirect(file.ID, kept.ID)
}

// reconcile tries to make one version of file out of two, with the volume's
// resolver for the conflict's path, which it notes in the conflict.
func (c *certifier) reconcile(conflict *protocol.Conflict, file tree.Object, versions merge.Versions) (ok bool) {
	r := conflict.Record
	if c.scratch[conflict.Name] {
		c.rewrite(file, versions.Local, r.ID, r.Time)
		return true
	}
	conflict.Resolver = c.v.State().Settings.ResolverFor(tree.Path(c.v, conflict.Name))
	switch conflict.Resolver {
	case protocol.MergeText, protocol.Append:
		merged, ok := c.contents.Merge(conflict.Resolver, versions)
		if ok {
			c.rewrite(file, merged, r.ID, r.Time)
		}
		return ok
	case protocol.PreferLocal:
		c.rewrite(file, versions.Local, r.ID, r.Time)
		c.settle(*conflict, r.ID, versions)
		return true
	case protocol.PreferServer:
		// A node that goes on writing a version that lost has one record, with its latest bytes.
		idFor := func(version content.Ref) tree.ID { return file.ID.Derive(c.node, string(version.Hash[:])) }
		c.v.DeleteConflict(idFor(versions.Base))
		c.settle(*conflict, idFor(versions.Local), versions)
		return true
	default:
		return false
	}
}

// settle records a conflict that a resolver has decided, with both versions.
func (c *certifier) settle(conflict protocol.Conflict, id tree.ID, versions merge.Versions) {
	conflict.ID, conflict.State, conflict.KeptName, conflict.KeptPath = id, protocol.Settled, tree.Link{}, ""
	conflict.Local, conflict.Server = versions.Local, versions.Server
	c.open(conflict)
}

func (c *certifier) set(r tree.Record) {
	o := c.v.Object(r.Object)
	if known := c.context[r.Object]; len(known.Links) > 0 && !r.Attribute.IsTime() {
		if successor := c.successor(r, known.Links[0]); successor.Exists() {
			o, r.Object = successor, successor.ID
		}
	}
	switch now := o.Get(r.Attribute); {
	case r.Attribute.IsTime():
		_ = c.perform(r) // times never conflict, and go with their object
	case o.Exists() && now == r.Was:
		if c.perform(r) != nil {
			c.note(protocol.NotSet, r, o)
		}
	case r.Value == r.Was: // the node has changed nothing
	case o.Exists() && now == r.Value: // a twin
	default:
		c.note(protocol.NotSet, r, o)
	}
}
