package volume

import (
	"errors"
	"io/fs"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// recover picks up after the last run, however that ended.
func (v *Volume) recover() error {
	err := v.meta.View(func(c *cache.Cache) error {
		if frozen, found := c.Log.Frozen(); found {
			v.outbox.claim(frozen.Seqs)
		}
		return nil
	})
	if err == nil && v.config.DB.LastRun() == kv.PowerLost {
		err = v.recoverFromPowerLoss()
	}
	if err != nil {
		return err
	}
	marked := map[Node]cache.Copy{}
	err = v.meta.Update(func(c *cache.Cache) error {
		markLastStore(c)
		v.undoTruncations(c)
		for _, node := range c.Writing() {
			if f, previous := v.files[node], c.Mark(node).Previous; f.isWritten() && previous != 0 {
				f.previous = previous
				v.trash.Spare(previous)
			}
			if e := c.ByNode(node); e != nil && e.Copy.Exists() {
				marked[node] = e.Copy
			} else {
				c.SetWriting(node, false)
			}
		}
		for _, number := range c.Trash() {
			v.trash.Discard(number)
		}
		return nil
	})
	for node, held := range marked {
		if err == nil {
			err = v.recoverWrites(node, held)
		}
	}
	if err != nil {
		return err
	}
	return v.meta.Update(func(c *cache.Cache) error {
		c.ReconsiderPins()
		return nil
	})
}

// recoverWrites treats a file that was being written as one whose last handle
// has just closed. A program that has outlived Venus may still write it.
func (v *Volume) recoverWrites(node Node, held cache.Copy) error {
	if v.files[node].isWritten() {
		return nil // the mount has been resumed, with its handles
	}
	held.Unsent = true // it need not match its version
	f, err := v.openBlob(node, held)
	if errors.Is(err, fs.ErrNotExist) { // the disk has lost it
		return v.meta.Update(func(c *cache.Cache) error {
			c.SetWriting(node, false)
			return nil
		})
	} else if err != nil {
		return err
	}
	f.mappable = true
	return errors.Join(v.reviewMappings(node, f), v.closeIfUnused(node))
}

// markLastStore marks the file of the log's last record, which a crash may have kept
// from being sealed. Once sent, it would look damaged.
func markLastStore(c *cache.Cache) {
	last, _ := c.Log.Get(c.Log.Extent().Last)
	if e := c.Entry(last.Record.Object); last.Record.Op == tree.OpStore && e != nil && e.Copy.Unsent {
		c.SetMark(e.Node, c.Mark(e.Node))
	}
}

// undoTruncations takes back what unanswered opens have done, since they will run again.
// Meanwhile the empty file would be logged, as if a program had closed it so.
func (v *Volume) undoTruncations(c *cache.Cache) {
	for _, node := range v.config.Resumed.Truncating {
		e := c.ByNode(node)
		if !v.Mount.IsKept() || e == nil || v.files[node] != nil {
			continue
		}
		if state, err := v.config.Blobs.State(e.Copy.Blob); err == nil && state.Size == 0 {
			v.restorePrevious(c, e, c.Mark(node))
		}
	}
}
