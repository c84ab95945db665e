// Package powerloss decides what a volume's cached files are after a loss of power.
//
// A loss of power takes the store back to its last sync, when the blobs of all unsent copies
// were on the disk, unless the later commits come with proof of that. So what can be wrong afterwards is a blob that was written in
// place since, or a clean one, which package scrub checks.
package powerloss

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/scrub"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

type recovery struct {
	blobs    blob.Dir
	unsynced *blob.Unsynced
	logger   *slog.Logger
}

// Recover must come before the open files are recovered. It marks the files that are to be
// logged as they are found, and has the others checked against their hashes.
func Recover(meta *metadata.Store, blobs blob.Dir, unsynced *blob.Unsynced, logger *slog.Logger) error {
	var (
		rec      = recovery{blobs: blobs, unsynced: unsynced, logger: logger}
		known    = map[uint64]bool{}
		suspects = map[tree.ID]cache.Mark{}
	)
	err := meta.Update(func(c *cache.Cache) error {
		if err := rec.checkFrozen(c); err != nil {
			return err
		}
		// Any unsent blob may be ahead of its store, so only the end of the log is sure to be a cut.
		c.Log.Cross(0)
		c.SetDoubted(c.Totals.LastNumber)
		for _, number := range c.Trash() {
			known[number] = true
		}
		for id, held := range c.Copies(tree.ID{}) {
			if known[held.Blob] = true; held.Unsent && !rec.isAsLogged(held) {
				suspects[id] = cache.Mark{}
			}
			if held.Origin != nil { // the disk may have later writes, and not their times
				held.Origin = nil
				c.SetCopy(c.Entry(id), held)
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
		err = rec.blobs.Prune(known)
	}
	for id, mark := range suspects {
		if err == nil {
			err = meta.Update(func(c *cache.Cache) error { return rec.mend(c, c.Entry(id), mark) })
		}
	}
	return err
}

// checkFrozen unseals the blobs that no longer hold what the frozen batch says of
// them. Its outcome would make them clean copies, which nothing checks any more.
func (rec recovery) checkFrozen(c *cache.Cache) (err error) {
	frozen, _ := c.Log.Frozen()
	for i, r := range frozen.Batch.Records {
		e := c.Entry(r.Object)
		if r.Op != tree.OpStore || c.Log.Ledger(r.Object).Store != frozen.Seqs[i] || e == nil || !e.Copy.Exists() || !rec.isAsLogged(e.Copy) {
			continue
		}
		if sent := (cache.Copy{Blob: e.Copy.Blob, Content: r.Content}); !scrub.HoldsVersion(context.Background(), rec.blobs, sent, e.Copy.Size) {
			err = errors.Join(err, rec.blobs.Unseal(sent.Blob))
		}
	}
	return err
}

func (rec recovery) isAsLogged(held cache.Copy) bool {
	state, err := rec.blobs.State(held.Blob)
	return err == nil && state.IsSealedAt(held.Size)
}

// mend decides what a file is that may have been written when the power failed. The draft
// of a rewrite is given up in any case.
func (rec recovery) mend(c *cache.Cache, e *cache.Entry, mark cache.Mark) error {
	held, blobs := e.Copy, rec.blobs
	state, err := blobs.State(held.Blob)
	isMissing := errors.Is(err, fs.ErrNotExist)
	if err != nil && !isMissing {
		return err
	}
	// SQLite's journals make whatever is found of its files whole again.
	inDatabase := !isMissing && (sqliteset.IsMain(rec.blobs, e) || len(sqliteset.Of(rec.blobs, c, e)) > 1)
	switch {
	case !held.Unsent:
		keep := inDatabase && state.Written || mark.Published && !isMissing && (inDatabase || state.Size >= held.Size)
		if keep = keep && !scrub.HoldsVersion(context.Background(), blobs, held, state.Size); !keep {
			c.Unmark(e.Node)
			return nil
		}
	case isMissing && held.Size > 0:
		rec.logger.Warn("a file was missing after a loss of power, so it goes back to the version that Vice has", "path", tree.Path(c, e.View().Links[0]))
		c.Log.CancelStore(e.ID())
		c.SetCopy(e, cache.Copy{})
		c.Unmark(e.Node)
		return nil
	case rec.isAsLogged(held):
		c.Unmark(e.Node)
		return nil
	}
	c.SetMark(e.Node, cache.Mark{Published: true})
	rec.unsynced.Logged(blobs, held.Blob)
	return blobs.Unseal(held.Blob)
}
