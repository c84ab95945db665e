package volume

import (
	"fmt"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// Resumed is a mount that has outlived the process that served it.
type Resumed struct {
	// Token is what KeepMount returned, or 0 if there is no such mount.
	Token   uint64
	Handles []Handle
	// Truncating are the files of the opens with O_TRUNC that await an answer.
	Truncating []Node
}

// Handle is an open that has yet to be released.
type Handle struct {
	Node   Node
	Access Access
	// Cached is set if the kernel has not been given the blob.
	Cached bool
}

// resume opens again what programs have open. It comes before anything that could
// take a file for unused.
func (v *Volume) resume() error {
	var renewals map[Node]renewal
	lastMounting, err := v.Mount.Resume(v.config.Resumed.Token)
	if err == nil && v.Mount.IsKept() {
		err = v.Mount.Update(func(tx *kv.Tx) { renewals = v.loadKept(tx) })
	}
	if err == nil && v.config.DB.LastRun() == kv.Closed && lastMounting.Differs(v.config.Mounting) {
		err = v.meta.Update(v.undoRewrites)
	}
	if err != nil {
		return err
	} else if !v.Mount.IsKept() {
		return v.Mount.End()
	}
	for _, h := range v.config.Resumed.Handles {
		// One file that is lost must not cost programs all their others.
		if err := v.reopen(h); err != nil {
			v.config.Logger.Error("cannot open again a file that a program has open", "inode", h.Node, "error", err)
		}
	}
	for node, o := range v.orphans {
		if v.files[node] == nil { // its blob may be gone
			o.Copy = cache.Copy{}
			v.orphans[node] = o
		}
	}
	for node, r := range renewals {
		if err := v.finishRenewal(node, r); err != nil {
			v.config.Logger.Error("cannot update a file that a program has open", "inode", node, "error", err)
		}
	}
	return v.meta.View(v.undoExtensions)
}

func (v *Volume) loadKept(tx *kv.Tx) map[Node]renewal {
	for key, row := range orphanRows.Scan(tx, nil, nil) {
		node := Node(kv.NumberOf(key))
		v.orphans[node] = orphan{Orphan: cache.Orphan{Node: node, Object: row.Object, Copy: row.Copy}, since: time.Now()}
		v.awaited[node] = row.Object.Kind != tree.File
	}
	renewals := map[Node]renewal{}
	for key, r := range renewalRows.Scan(tx, nil, nil) {
		renewals[Node(kv.NumberOf(key))] = r
	}
	return renewals
}

func (v *Volume) reopen(h Handle) error {
	held, isStream := v.orphans[h.Node].Copy, false
	err := v.meta.View(func(c *cache.Cache) error {
		isStream = v.streams.Resume(c, h.Node)
		if e := c.ByNode(h.Node); e != nil {
			held = e.Copy
		}
		return nil
	})
	if err != nil || isStream {
		return err
	}
	held.Unsent = true // it need not match its version
	f, err := v.openBlob(h.Node, held)
	if err == nil {
		v.addHandle(h.Node, f, h.Access)
		f.inherited = true
		if f.cached = h.Cached; f.cached {
			f.changed.Store(new(time.Now())) // a transaction may be under way
		}
		v.Mount.Tell(Invalidation{Nodes: []Placed{{Node: h.Node}}})
	}
	return err
}

// undoExtensions cuts off what a crash has left of additions to copies that are
// only being read. They are fetched again.
func (v *Volume) undoExtensions(c *cache.Cache) error {
	written := c.Writing()
	for node, f := range v.files {
		e := c.ByNode(node)
		if e == nil || f.isWritten() || f.torn || slices.Contains(written, node) || e.Copy.Unsent {
			continue
		}
		if e.IsStale() {
			v.Fetcher.NoteOutdated(e.ID())
		}
		if state, err := f.reader.State(); err != nil || state.Size <= e.Copy.Size {
			continue
		}
		if err := v.config.Blobs.CutAndSeal(f.blob, e.Copy.Size); err != nil {
			return fmt.Errorf("cutting a copy back to its version: %w", err)
		}
	}
	return nil
}

// Leave is Close for a mount that another process is to resume. Open files stay
// as they are, so a draft is not published.
func (v *Volume) Leave() error {
	defer v.Abort()
	v.meta.Lock()
	defer v.meta.Unlock()
	return v.Uses.Flush()
}
