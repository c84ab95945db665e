package openfile

import (
	"errors"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// Pause stops all writes until resume is called, and publishes what a cut must not leave out.
//
// Writes that nobody has synced may be missing after a power cut, so most can wait. These
// cannot: those that have destroyed a version which the log has yet to send, those that may
// have been synced unseen, and those to a SQLite database, whose files must be of one moment
// even if it never syncs.
func (t *Table) Pause() (resume func(), err error) {
	var paused, due []*file
	for _, f := range t.files {
		if f.isWritten() {
			f.writing.Lock()
			paused = append(paused, f)
		}
	}
	resume = func() {
		for _, f := range paused {
			f.writing.Unlock()
		}
	}
	err = t.meta.View(func(c *cache.Cache) error {
		for _, f := range paused {
			if t.isNeededAtCut(c, f) {
				due = append(due, f)
			}
		}
		return nil
	})
	for _, f := range due {
		err = errors.Join(err, t.publishPaused(f, false))
	}
	if err != nil {
		resume()
		return nil, err
	}
	return resume, nil
}

func (t *Table) isNeededAtCut(c *cache.Cache, f *file) bool {
	switch now := f.state(); {
	case now == failed || now == torn || f.isOrphan.Load():
		return false
	case !f.writtenAt.IsZero() && f.isUsedBySQLite():
		return true
	case now == drafted:
		return false
	case f.hasUnseenWrites():
		return true
	case now != overwritten:
		return false
	}
	store := c.Log.Ledger(c.ByNode(f.node).ID()).Store
	return store != 0 && !t.meta.Claims[store]
}

// Pin returns the logged version of a file that has a copy. Writes must be paused.
func (t *Table) Pin(e *cache.Entry) (*blob.Version, error) {
	if f := t.files[e.Node]; f != nil && f.isUnseen && f.blob == e.Copy.Blob && e.Copy.Unsent {
		return t.pinUnseen(f)
	}
	tracked := t.tracker.Track(e.Copy.Blob)
	defer tracked.Release()
	if !t.IsWritten(e.Node) {
		tracked.Recall(e.Copy.Origin)
	}
	return t.tracker.Pin(e.Copy.Blob, e.Copy.Size), nil
}

// IsNewDraft reports whether a program is still making the first version of a file.
func (t *Table) IsNewDraft(node cache.Node) bool {
	f := t.files[node]
	return f != nil && f.mark.IsNew
}

// Withhold is IsNewDraft for a cut, which leaves the creation of such a file behind.
func (t *Table) Withhold(node cache.Node) bool {
	if !t.IsNewDraft(node) {
		return false
	}
	t.files[node].isOvertaken = true
	return true
}

// keepDirectoryTime is for a new file whose creation later records have overtaken. Applying
// the creation after them would take its directory's time back.
func (t *Table) keepDirectoryTime(c *cache.Cache, e *cache.Entry) error {
	create, _ := c.Log.Get(c.Log.Ledger(e.ID()).Create)
	dir := c.Object(create.Record.To.Dir)
	if !dir.Exists() || dir.Mtime == create.Record.Time || c.Totals.Volume.ReadOnly {
		return nil
	}
	mtime := dir.Get(tree.Mtime)
	return t.config.Perform(c, tree.Record{Op: tree.OpSet, Time: dir.Ctime, Object: dir.ID, Kind: tree.Dir, Attribute: tree.Mtime, Was: mtime, Value: mtime})
}
