package volume

import (
	"errors"
	"io/fs"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/scrub"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// A loss of power takes the store back to its last sync, when the blobs of
// all unsent copies were on the disk. So what can be wrong afterwards is a
// blob that was written in place since, or a clean one: see package scrub.

// secure has the next sync of the store sync an open file first.
func (v *Volume) secure(f *openFile) { v.config.Unsynced.Logged(v.config.Blobs, f.blob) }

// track tells Unsynced of a transaction's new blobs, before it commits.
func (v *Volume) track(effects cache.Effects) {
	for _, number := range effects.Filled {
		v.config.Unsynced.Filled(v.config.Blobs, number)
	}
}

// secureRenamed keeps a file whole that is renamed while it is open for writing.
// The kernel may report a close after the rename that followed it.
func (v *Volume) secureRenamed(c *cache.Cache, r tree.Record) {
	if r.Op != tree.OpRename {
		return
	}
	if e := c.Entry(r.Object); e != nil && v.files[e.Node].isWritten() && !v.files[e.Node].torn {
		if file := v.outbox.files[r.Object]; file != nil && file.rewrittenAfter == 0 && v.isDrafting(e.Node) {
			file.rewrittenAfter = v.meta.Extent().Last
		}
		v.secure(v.files[e.Node])
		c.SetMark(e.Node, cache.Mark{Published: true})
	}
}

// sparePrevious gives a file that is about to be emptied a new blob, so that
// a loss of power finds the old version or the new. It cannot if the file is open,
// and does not if room is short.
func (v *Volume) sparePrevious(node Node, f *openFile) error {
	if _, isOrphan := v.orphans[node]; isOrphan || f.handles > 0 || f.mappable || f.counted == 0 || f.counted > v.config.Space.Report().Room/4 {
		return nil
	}
	var (
		held   cache.Copy
		reader *blob.File
	)
	f.previous, f.previousUpTo = f.blob, v.meta.Extent().Last
	err := v.meta.Update(func(c *cache.Cache) (err error) {
		e := c.ByNode(node)
		held = e.Copy
		held.Blob, held.Bytes = c.NextNumber(), 0
		reader, err = v.config.Blobs.CreateToRead(held.Blob)
		c.SetCopy(e, held)
		c.SetMark(node, cache.Mark{Previous: f.previous})
		v.trash.Spare(f.previous)
		return err
	})
	if err != nil {
		v.trash.Unspare(f.previous)
		f.previous = 0
		if reader != nil {
			_ = reader.Close() // it was never used
		}
		return err
	}
	f.blob, f.reader, reader, f.counted = held.Blob, reader, f.reader, 0
	return reader.Close()
}

// secureSent keeps a loss of power from taking back what a batch gives to Vice of files
// that are still being written, which would undo it at Vice too. They may have been read
// with writes that are not logged. It returns those that must now forget a previous blob.
func (v *Volume) secureSent(c *cache.Cache, batch protocol.Batch) (rewritten []*openFile) {
	for _, r := range batch.Records {
		if r.Op != tree.OpStore || c.Entry(r.Object) == nil {
			continue
		}
		node := c.Entry(r.Object).Node
		if f := v.files[node]; f.isWritten() && f.blob == v.outbox.files[r.Object].held.Blob {
			if v.secure(f); f.previous != 0 {
				c.SetMark(node, cache.Mark{Published: true})
				rewritten = append(rewritten, f)
			}
		}
	}
	return rewritten
}

// restorePrevious gives a file back the blob that its mark has spared, if any.
func (v *Volume) restorePrevious(c *cache.Cache, e *cache.Entry, mark cache.Mark) {
	if previous, err := v.config.Blobs.State(mark.Previous); err == nil {
		held := e.Copy
		held.Blob, held.Bytes = mark.Previous, previous.Bytes
		c.Untrash(held.Blob)
		c.SetCopy(e, held)
	}
}

func (v *Volume) releasePrevious(f *openFile) {
	if f.previous != 0 {
		v.trash.Unspare(f.previous)
		v.trash.Discard(f.previous)
		f.previous = 0
	}
}

// recoverFromPowerLoss leaves marks on the files that are to be logged as they
// are found, and has all others doubted.
func (v *Volume) recoverFromPowerLoss() error {
	var (
		known    = map[uint64]bool{}
		suspects = map[tree.ID]cache.Mark{}
	)
	err := v.meta.Update(func(c *cache.Cache) error {
		if err := v.checkFrozen(c); err != nil {
			return err
		}
		c.SetDoubted(c.Totals.LastNumber)
		for _, number := range c.Trash() {
			known[number] = true
		}
		for id, held := range c.Copies(tree.ID{}) {
			if known[held.Blob] = true; held.Unsent && !v.isAsLogged(held) {
				suspects[id] = cache.Mark{}
			}
		}
		for _, node := range c.Writing() {
			if e := c.ByNode(node); e != nil && e.Copy.Exists() {
				suspects[e.ID()] = c.Mark(node)
			}
		}
		return nil
	})
	if err == nil {
		err = v.config.Blobs.Prune(known)
	}
	for id, mark := range suspects {
		if err == nil {
			err = v.meta.Update(func(c *cache.Cache) error { return v.mend(c, c.Entry(id), mark) })
		}
	}
	return err
}

// undoRewrites is for a machine that has stopped after Leave. The store was closed, but
// programs went on writing, and a loss of power may have torn their drafts.
func (v *Volume) undoRewrites(c *cache.Cache) (err error) {
	for _, node := range c.Writing() {
		if e, mark := c.ByNode(node), c.Mark(node); e != nil && mark.Previous != 0 {
			err = errors.Join(err, v.mend(c, e, mark))
		}
	}
	return err
}

// checkFrozen unseals the blobs that no longer hold what the frozen batch says of
// them. Its outcome would make them clean copies, which nothing checks any more.
func (v *Volume) checkFrozen(c *cache.Cache) (err error) {
	frozen, _ := c.Log.Frozen()
	for i, r := range frozen.Batch.Records {
		e := c.Entry(r.Object)
		if r.Op != tree.OpStore || c.Log.Ledger(r.Object).Store != frozen.Seqs[i] || e == nil || !e.Copy.Exists() || !v.isAsLogged(e.Copy) {
			continue
		}
		if sent := (cache.Copy{Blob: e.Copy.Blob, Content: r.Content}); !scrub.HoldsVersion(v.remote.Lifetime(), v.config.Blobs, sent, e.Copy.Size) {
			err = errors.Join(err, v.config.Blobs.Unseal(sent.Blob))
		}
	}
	return err
}

func (v *Volume) isAsLogged(held cache.Copy) bool {
	state, err := v.config.Blobs.State(held.Blob)
	return err == nil && state.IsSealedAt(held.Size)
}

// mend decides what a file is that may have been written when the power failed.
func (v *Volume) mend(c *cache.Cache, e *cache.Entry, mark cache.Mark) error {
	v.restorePrevious(c, e, mark)
	held, blobs := e.Copy, v.config.Blobs
	state, err := blobs.State(held.Blob)
	isMissing := errors.Is(err, fs.ErrNotExist)
	if err != nil && !isMissing {
		return err
	}
	// SQLite's journals make whatever is found of its files whole again.
	inDatabase := !isMissing && (sqliteset.IsMain(v.config.Blobs, e) || len(sqliteset.Of(v.config.Blobs, c, e)) > 1)
	switch {
	case !held.Unsent:
		keep := inDatabase && state.Written || mark.Published && !isMissing && (inDatabase || state.Size >= held.Size)
		if keep = keep && !scrub.HoldsVersion(v.remote.Lifetime(), blobs, held, state.Size); !keep {
			c.SetWriting(e.Node, false)
			return nil
		}
	case state.Size == 0 && held.Size > 0 && !inDatabase && !e.Base.Content.IsZero():
		v.config.Logger.Warn("a file was empty after a loss of power, so it goes back to the version that Vice has", "path", tree.Path(c, e.View().Links[0]))
		c.Log.CancelStore(e.ID())
		c.SetCopy(e, cache.Copy{})
		c.SetWriting(e.Node, false)
		return nil
	case v.isAsLogged(held):
		c.SetWriting(e.Node, false)
		return nil
	}
	c.SetMark(e.Node, cache.Mark{Published: true})
	v.config.Unsynced.Logged(blobs, held.Blob)
	return blobs.Unseal(held.Blob)
}
