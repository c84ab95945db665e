package certify

import (
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/edit"
	"github.com/kubecoda/kubecoda/vice/internal/merge"
	"github.com/kubecoda/kubecoda/vice/internal/permit"
)

// store certifies the contents that a node has written, and then who may read them and their time.
func (c *certifier) store(r tree.Record) {
	before := c.v.Object(r.Object)
	if !before.Exists() {
		c.storeContents(before, r)
		return
	}
	given := c.given(before, r)
	_, mayOwn := permit.Withhold(before.Access(), given)
	isNew := r.Content != before.Content && r.Content != r.Seen.Content
	switch {
	case isNew && before.Succession != nil && !before.Succession.IsPending():
		// The node takes this backup for a document that has since been removed.
		c.keepVersion(before, r, protocol.Conflict{Name: before.Succession.Name})
	case isNew && !mayOwn:
		c.keepVersion(before, r, protocol.Conflict{Name: before.Links[0]})
	default:
		c.storeContents(before, r)
	}
	if after := c.v.Object(r.Object); after.Content != before.Content {
		c.withhold(after, given, setterOf(before), r)
		if after.Mtime <= before.Mtime && c.belief(before, r.Prior).isOutdated {
			c.Redate(r.Object, before.Mtime)
		}
	}
	c.CatchUp(r.Object, tree.Object{Content: r.Content, Mtime: r.Time})
}

func (c *certifier) storeContents(o tree.Object, r tree.Record) {
	switch {
	case o.Exists() && r.Seen.Covers(o):
		_ = c.Perform(r) // it is a file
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
	conflict := protocol.Conflict{Kind: protocol.BothWrote, Name: file.Links[0], ServerNode: file.Author, Record: r}
	conflict.LocalAccess = new(c.given(file, r))
	if !c.reconcile(&conflict, file, merge.Versions{Base: r.Seen.Content, Server: file.Content, Local: r.Content}) {
		c.keepVersion(file, r, conflict)
	}
}

// keepVersion makes a kept copy of what r stores in file, for a conflict that has its Name.
func (c *certifier) keepVersion(file tree.Object, r tree.Record, conflict protocol.Conflict) {
	conflict.ID, conflict.Kind, conflict.ServerNode, conflict.Record = r.ID.Derive("kept"), protocol.BothWrote, file.Author, r
	kept := tree.Object{ID: conflict.ID, Kind: tree.File, Author: c.node, Atime: file.Atime, Xattrs: file.Xattrs}
	kept = kept.WithAccess(c.given(file, r))
	kept.Content, kept.Version, kept.Mtime = r.Content, r.ID, r.Time
	kept.Ctime = max(r.Time, file.Ctime, c.now) // the node shows the original's until it is redirected
	conflict.Name, _ = c.reviveParents(kept, conflict.Name)
	conflict.KeptName = c.KeptName(conflict.Name, c.node)
	_ = tree.Insert(c.v, kept, conflict.KeptName, r.Time) // the name is free
	c.setAside(conflict, nil)
	c.divert(kept.ID)
}

// reconcile tries to make one version of file out of two, with the volume's
// resolver for the conflict's path, which it notes in the conflict.
func (c *certifier) reconcile(conflict *protocol.Conflict, file tree.Object, versions merge.Versions) (ok bool) {
	r := conflict.Record
	if c.scratch[conflict.Name] {
		c.Rewrite(file, versions.Local, r.ID, r.Time)
		return true
	}
	conflict.ServerAccess = edit.AccessOf(file)
	conflict.Resolver = c.v.State().Settings.ResolverFor(tree.Path(c.v, conflict.Name))
	switch conflict.Resolver {
	case protocol.MergeText, protocol.Append:
		merged, ok := c.contents.Merge(conflict.Resolver, versions)
		if ok {
			c.Rewrite(file, merged, r.ID, r.Time)
		}
		return ok
	case protocol.PreferLocal:
		c.Rewrite(file, versions.Local, r.ID, r.Time)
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
	c.Open(conflict)
}

func (c *certifier) set(r tree.Record) {
	o := c.v.Object(r.Object)
	believed := c.belief(o, r.Prior)
	believed.Access = believed.With(r.Attribute, r.Value)
	switch now := o.Get(r.Attribute); {
	case r.Attribute == tree.Mtime && c.Redated[o.ID]: // it was meant for other contents
	case r.Attribute.IsTime():
		_ = c.Perform(r) // times never conflict, and go with their object
	case o.Exists() && now == r.Was:
		if !c.grant(o, r) {
			c.note(protocol.NotSet, r, o)
		}
	case r.Value == r.Was: // the node has changed nothing
	case o.Exists() && now == r.Value: // a twin
	case o.Exists() && r.Attribute == tree.Mode:
		c.setBothModes(o, r)
	default:
		c.note(protocol.NotSet, r, o)
	}
}

// setBothModes leaves o with the rights that both sides have given it.
func (c *certifier) setBothModes(o tree.Object, r tree.Record) {
	both := o.Access()
	both.Mode = permit.Both(o.Mode, both.With(tree.Mode, r.Value).Mode)
	c.SetAccess(o.ID, both)
	conflict := c.conflictOf(protocol.NotSet, r, o)
	if c.stores[o.ID] == nil { // or else the server's mode would open what this node has written
		conflict.ServerAccess = edit.AccessOf(o)
	}
	c.Open(conflict)
}
