package openfile

import (
	"context"
	"errors"
	"io/fs"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/scrub"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// A loss of power takes the store back to its last sync, when the blobs of all unsent
// copies were on the disk. So what can be wrong afterwards is a blob that was written in
// place since, or a clean one, which package scrub checks.

// RecoverFromPowerLoss must come before Recover if the machine has lost power. It leaves
// marks on the files that are to be logged as they are found, and has the others checked
// against their hashes.
func (t *Table) RecoverFromPowerLoss() error {
	var (
		known    = map[uint64]bool{}
		suspects = map[tree.ID]cache.Mark{}
	)
	err := t.meta.Update(func(c *cache.Cache) error {
		if err := t.checkFrozen(c); err != nil {
			return err
		}
		// Any unsent blob may be ahead of its store, so only the end of the log is sure to be a cut.
		c.Log.Cross(0)
		c.SetDoubted(c.Totals.LastNumber)
		for _, number := range c.Trash() {
			known[number] = true
		}
		for id, held := range c.Copies(tree.ID{}) {
			if known[held.Blob] = true; held.Unsent && !t.isAsLogged(held) {
				suspects[id] = cache.Mark{}
			}
		}
		for _, node := range c.Writing() {
			if e := c.ByNode(node); e != nil && e.Copy.Exists() {
				suspects[e.ID()], _ = c.Mark(node)
			} else {
				c.Unmark(node)
			}
		}
		return nil
	})
	if err == nil {
		err = t.config.Blobs.Prune(known)
	}
	for id, mark := range suspects {
		if err == nil {
			err = t.meta.Update(func(c *cache.Cache) error { return t.mend(c, c.Entry(id), mark) })
		}
	}
	return err
}

// checkFrozen unseals the blobs that no longer hold what the frozen batch says of
// them. Its outcome would make them clean copies, which nothing checks any more.
func (t *Table) checkFrozen(c *cache.Cache) (err error) {
	frozen, _ := c.Log.Frozen()
	for i, r := range frozen.Batch.Records {
		e := c.Entry(r.Object)
		if r.Op != tree.OpStore || c.Log.Ledger(r.Object).Store != frozen.Seqs[i] || e == nil || !e.Copy.Exists() || !t.isAsLogged(e.Copy) {
			continue
		}
		if sent := (cache.Copy{Blob: e.Copy.Blob, Content: r.Content}); !scrub.HoldsVersion(context.Background(), t.config.Blobs, sent, e.Copy.Size) {
			err = errors.Join(err, t.config.Blobs.Unseal(sent.Blob))
		}
	}
	return err
}

func (t *Table) isAsLogged(held cache.Copy) bool {
	state, err := t.config.Blobs.State(held.Blob)
	return err == nil && state.IsSealedAt(held.Size)
}

// mend decides what a file is that may have been written when the power failed. The draft
// of a rewrite is given up in any case.
func (t *Table) mend(c *cache.Cache, e *cache.Entry, mark cache.Mark) error {
	held, blobs := e.Copy, t.config.Blobs
	state, err := blobs.State(held.Blob)
	isMissing := errors.Is(err, fs.ErrNotExist)
	if err != nil && !isMissing {
		return err
	}
	// SQLite's journals make whatever is found of its files whole again.
	inDatabase := !isMissing && (sqliteset.IsMain(t.config.Blobs, e) || len(sqliteset.Of(t.config.Blobs, c, e)) > 1)
	switch {
	case !held.Unsent:
		keep := inDatabase && state.Written || mark.Published && !isMissing && (inDatabase || state.Size >= held.Size)
		if keep = keep && !scrub.HoldsVersion(context.Background(), blobs, held, state.Size); !keep {
			c.Unmark(e.Node)
			return nil
		}
	case isMissing && held.Size > 0 && !e.Base.Content.IsZero():
		t.config.Logger.Warn("a file was missing after a loss of power, so it goes back to the version that Vice has", "path", tree.Path(c, e.View().Links[0]))
		c.Log.CancelStore(e.ID())
		c.SetCopy(e, cache.Copy{})
		c.Unmark(e.Node)
		return nil
	case t.isAsLogged(held):
		c.Unmark(e.Node)
		return nil
	}
	c.SetMark(e.Node, cache.Mark{Published: true})
	t.config.Unsynced.Logged(blobs, held.Blob)
	return blobs.Unseal(held.Blob)
}
