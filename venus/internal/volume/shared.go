package volume

import (
	"context"
	"iter"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// Identify returns the ID by which all nodes know a file. For one that was made
// here that is known only once Vice has it: another node may have made it too.
func (v *Volume) Identify(ctx context.Context, node Node) (id tree.ID, err error) {
	var isNew bool
	look := func(c *cache.Cache) error {
		o, err := v.object(c, node)
		id, isNew = o.ID, c.Log.Ledger(o.ID).Create != 0 && o.Exists()
		return err
	}
	if err := v.meta.Read(look); err != nil || !isNew {
		return id, err
	}
	if err := v.publishToName(node); err != nil {
		return id, err
	}
	if err := v.commitObject(ctx, node, id); err != nil {
		return id, err
	}
	return id, v.meta.Read(look)
}

// OpenState is what programs have of a Node.
type OpenState struct {
	// Object is the one that Node is, or was last.
	Object            tree.Object
	IsOpen, IsWritten bool
	// IsStreamed is set if it is open as a stream. IsOpen is for blobs.
	IsStreamed bool
	// IsDraft and HasUnloggedWrites are as in package openfile.
	IsDraft, HasUnloggedWrites bool
	// IsDatabase is set if it is open as a file of a SQLite database.
	IsDatabase bool
	// IsOutdated is set if another node has written the file, and this one has not.
	IsOutdated bool
	// IsRemoved is set if another node has removed the file, which stays only since it is open for writing.
	IsRemoved bool
	// IsBehindOutage is set if programs have used the copy while it could not be kept current.
	IsBehindOutage bool
}

// OpenNodes yields the files that are open on blobs. Call it within Inspect.
func (v *Volume) OpenNodes() iter.Seq[Node] { return v.files.Nodes() }

// StateOf describes a Node. Call it within Inspect.
func (v *Volume) StateOf(c *cache.Cache, node Node) (s OpenState) {
	s.Object, _ = v.object(c, node) // a Node that is gone has no object
	e := c.ByNode(node)
	if e != nil {
		s.IsOutdated, s.IsBehindOutage = e.IsStale(), e.Copy.ReadStale
	}
	if streamed, isStream := v.streams.Object(node); isStream {
		current := c.Object(streamed.ID)
		s.Object, s.IsStreamed, s.IsOutdated = streamed, true, current.Exists() && current.Content != streamed.Content
	}
	if s.IsOpen = v.files.IsOpen(node); !s.IsOpen {
		return s
	}
	s.IsWritten, s.IsDatabase = v.files.IsWritten(node), v.files.IsDatabase(node)
	if e != nil && s.Object.Exists() && sqliteset.IsScratch(e) {
		main, _ := sqliteset.MainName(s.Object.Links[0])
		s.IsDatabase = c.Find(main) != nil && v.files.IsDatabase(c.Find(main).Node)
	}
	s.IsDraft, s.HasUnloggedWrites = v.isDraft(node), v.files.HasUnloggedWrites(node)
	_, s.IsOutdated = v.files.Outdated(c, node)
	s.IsRemoved = e != nil && e.Pinned && !e.Base.Exists() && c.Log.Ledger(e.ID()).Mentions == 0 && !s.HasUnloggedWrites
	return s
}

// IsMappable reports whether the kernel may have writes to node that came through a mapping. Call it within Inspect.
func (v *Volume) IsMappable(node Node) bool { return v.files.IsMappable(node) }

// IsInTransaction reports whether node is the main file of a database that SQLite is halfway
// through changing. Call it within Inspect.
func (v *Volume) IsInTransaction(c *cache.Cache, node Node) bool {
	return v.files.IsInTransaction(c, node)
}

// SetExclusive notes whether SQLite has locked node against its readers. No cut is under way when it returns.
func (v *Volume) SetExclusive(node Node, isExclusive bool) {
	v.meta.Lock()
	defer v.meta.Unlock()
	v.files.SetExclusive(node, isExclusive)
}

// LeaveBehind lets programs keep what they have open as node, while its name goes on to what
// other nodes have made of the file. It does so only if that still isDue.
func (v *Volume) LeaveBehind(node Node, isDue func(OpenState) bool) error {
	return v.meta.Write(func(c *cache.Cache) error {
		if e := c.ByNode(node); e != nil && isDue(v.StateOf(c, node)) {
			c.Watch()
			c.Supersede(e)
			c.Reconsider(e.ID())
		}
		return nil
	})
}

// NoteOutage marks the open files that other nodes have changed during an outage. What programs
// go on to write there is a conflict, since nothing has kept the two sides apart.
func (v *Volume) NoteOutage() error {
	return v.meta.Write(func(c *cache.Cache) error {
		for node := range v.files.Nodes() {
			e, s := c.ByNode(node), v.StateOf(c, node)
			if e != nil && s.IsWritten && (s.IsOutdated || s.IsRemoved) {
				held := e.Copy
				held.ReadStale = true
				c.SetCopy(e, held)
			}
		}
		return nil
	})
}

// OnDisplaced has hook told, with the lock held, of the objects that lose names to other nodes.
func (v *Volume) OnDisplaced(hook func([]cache.Displaced)) {
	v.meta.Lock()
	defer v.meta.Unlock()
	v.meta.AfterCommit(func(effects cache.Effects) {
		if len(effects.Displaced) > 0 {
			hook(effects.Displaced)
		}
	})
}
