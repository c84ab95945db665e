package cache

import (
	"iter"
	"slices"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/runs"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// If Vice goes back in time, the bases are all that is left of the commits that it has lost.
// These tables have the rest of what package resend needs then.
const (
	runLists kv.Table[[]runs.Run]  = 'y' // one row: the runs that the node has heard of
	removals kv.Table[tree.Object] = 'j' // by Totals.Removals, modulo keptRemovals: the last states of removed objects
)

// keptRemovals bounds the removals that a node can send again.
const keptRemovals = 100_000

// Fork is a loss of commits at Vice that the node has found, and has yet to get over.
type Fork struct {
	// Stamp is the last that the cache has in common with Vice.
	Stamp uint64 `cbor:"1,keyasint,omitzero"`
	// IsUnsent is set until Vice has what the cache has beyond Stamp.
	IsUnsent bool `cbor:"2,keyasint,omitzero"`
	// IsUnvalidated is set from then until the whole cache has been compared with Vice's objects.
	IsUnvalidated bool `cbor:"3,keyasint,omitzero"`
}

// History returns the states of the volume that the node has heard of.
func (c *Cache) History() runs.History {
	list, found := runLists.Get(c.tx, nil)
	if !found {
		list = []runs.Run{{}}
	}
	return runs.History{Runs: list, Stamp: c.Totals.Volume.Stamp}
}

// NoteState takes in a state that Vice has reported, unless the node has heard of a later one.
func (c *Cache) NoteState(state protocol.Volume) {
	if state.Stamp >= c.Totals.Volume.Stamp {
		c.setState(state)
	}
}

func (c *Cache) setState(state protocol.Volume) {
	if len(state.Runs) > 0 {
		known := c.History()
		if list := known.With(state.Runs, state.Stamp).Runs; !slices.Equal(list, known.Runs) {
			runLists.Put(c.tx, nil, list)
		}
	}
	state.Runs = nil
	c.Totals.Volume = state
}

// rememberReplaced keeps what a fork would need of a base that is about to give way to another.
func (c *Cache) rememberReplaced(e *Entry, base tree.Object) {
	if !e.Base.Exists() {
		return
	}
	if e.Copy.Exists() && e.Copy.Content == e.Base.Content && base.Content != e.Base.Content {
		c.touch(e)
		e.Copy.Stamp, e.Copy.Access = e.Base.ChangedAt(tree.Contents), e.Base.Access()
	}
	// A validation after a fork also removes what nobody has removed.
	if !base.Exists() && !c.Totals.Fork.IsUnvalidated {
		removals.Put(c.tx, kv.Number(c.Totals.Removals%keptRemovals), tree.Object{ID: base.ID, Author: base.Author, Stamp: base.Stamp})
		c.Totals.Removals++
	}
}

// Latest returns the newest state that Vice has told of, which may be waiting for the hoard's switch.
func (e *Entry) Latest() tree.Object { return e.latest() }

// All yields the entries of all objects. Changes that the transaction has yet to flush are not seen.
func (c *Cache) All() iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		for _, e := range entries.Scan(c.tx, nil, nil) {
			if !e.IsShadow() && !yield(&e) {
				return
			}
		}
	}
}

// RemovedAfter yields the last states of the objects that were removed after stamp, as far as the node remembers.
func (c *Cache) RemovedAfter(stamp uint64) iter.Seq[tree.Object] {
	return func(yield func(tree.Object) bool) {
		for _, o := range removals.Scan(c.tx, nil, nil) {
			if o.Stamp > stamp && !yield(o) {
				return
			}
		}
	}
}

// CopiesOf returns the copies that hold a version of a file, or did before programs wrote them.
func (c *Cache) CopiesOf(e *Entry) (copies []Copy) {
	if shadow := c.Entry(shadowID(e.ID())); shadow != nil && shadow.Copy.Exists() && shadow.Copy.Extends.IsZero() {
		copies = append(copies, shadow.Copy)
	}
	if held := e.Copy; held.Exists() {
		if held.Content == e.Base.Content {
			held.Stamp, held.Access = e.Base.ChangedAt(tree.Contents), e.Base.Access()
		}
		copies = append(copies, held)
	}
	return copies
}

// IsRewritten reports whether this node is overwriting a file, or removing it.
func (c *Cache) IsRewritten(e *Entry) bool {
	ledger := c.Log.Ledger(e.ID())
	return ledger.Store != 0 || ledger.Removal != 0 || c.usage(e.Node) == Written
}

// MayBeLastCopy reports whether an entry has something that Vice has lost, and not yet got again.
func (c *Cache) MayBeLastCopy(e *Entry) bool {
	fork := c.Totals.Fork
	return fork.IsUnsent && (e.IsShadow() || e.latest().Stamp > fork.Stamp)
}

// Rewind moves the cache to Vice's history, which is the node's up to the stamp fork, and has
// reached state. What the cache has beyond fork counts as having changed then, until validation
// replaces it. So it is sent once more if Vice goes back again meanwhile.
func (c *Cache) Rewind(fork uint64, state protocol.Volume) {
	restamp := func(o tree.Object) tree.Object {
		if o.Stamp <= fork {
			return o
		}
		moved := o
		moved.Stamp, moved.Ages = state.Stamp, tree.Ages{}
		for a := range tree.Times {
			if changed := o.ChangedAt(a); changed <= fork {
				moved.Ages[a] = state.Stamp - changed
			}
		}
		return moved
	}
	for row := range c.All() {
		if max(row.Base.Stamp, row.latest().Stamp, row.ListedAt, row.Copy.Stamp) <= fork {
			continue
		}
		e := c.Entry(row.ID())
		c.touch(e)
		e.Base, e.ListedAt, e.Deferred = restamp(e.Base), min(e.ListedAt, fork), slices.Clone(e.Deferred)
		for i, o := range e.Deferred {
			e.Deferred[i] = restamp(o)
		}
		if e.Copy.Stamp > fork {
			e.Copy.Stamp = state.Stamp
		}
	}
	for key, o := range removals.Scan(c.tx, nil, nil) {
		if o.Stamp > fork {
			removals.Put(c.tx, key, restamp(o))
		}
	}
	c.Log.Rewind(fork)
	c.Unstage(nil)
	c.DropTarget()

	runLists.Delete(c.tx, nil)
	c.setState(state)
	t := &c.Totals
	if t.Fork.IsUnvalidated {
		fork = min(fork, t.Fork.Stamp)
	}
	t.Fork = Fork{Stamp: fork, IsUnvalidated: true}
	t.Stamp, t.CaughtUp = min(t.Stamp, fork), min(t.CaughtUp, fork)
	t.Switch.Latest, t.Switch.Shown = min(t.Switch.Latest, state.Stamp), min(t.Switch.Shown, fork)
}

// Redirect makes a closed cache that of another volume, whose history has all that the cache has seen.
func Redirect(tx *kv.Tx, to protocol.KeptVolume) {
	totals, _ := totalRows.Get(tx, nil)
	totals.Volume.ID, totals.Volume.Name = to.ID, to.Name
	totalRows.Put(tx, nil, totals)
}
