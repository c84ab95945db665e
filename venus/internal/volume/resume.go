package volume

import (
	"errors"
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

// IsResumed reports whether Open has taken up Config.Resumed. It has not if this
// is not the cache that served that mount.
func (v *Volume) IsResumed() bool {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return v.kept.Token != 0 && v.kept.Token == v.config.Resumed.Token
}

// resume opens again what programs have open. It comes before anything that could
// take a file for unused.
func (v *Volume) resume() error {
	var (
		row      mountRow
		renewals map[Node]renewal
	)
	err := v.UpdateKept(func(tx *kv.Tx) {
		if row, _ = mountRows.Get(tx, nil); row.Token != 0 && row.Token == v.config.Resumed.Token {
			v.kept.mountRow = row
			renewals = v.loadKept(tx)
		}
	})
	if err == nil && v.config.DB.LastRun() == kv.Closed && row.Mounting.Differs(v.config.Mounting) {
		err = v.update(v.undoRewrites)
	}
	if err != nil {
		return err
	} else if v.kept.Token == 0 {
		return v.forgetMount()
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
	return v.view(v.undoExtensions)
}

func (v *Volume) loadKept(tx *kv.Tx) map[Node]renewal {
	v.kept.done, v.kept.regrouped, v.kept.awaited = map[uint64]receipt{}, map[tree.ID]bool{}, map[Node]bool{}
	for id := range regroupedRows.Scan(tx, nil, nil) {
		v.kept.regrouped[tree.ID(id)] = true
	}
	for _, r := range receiptRows.Scan(tx, nil, nil) {
		v.kept.done[r.Call] = r
	}
	for key, row := range orphanRows.Scan(tx, nil, nil) {
		node := Node(kv.NumberOf(key))
		v.orphans[node] = orphan{Orphan: cache.Orphan{Node: node, Object: row.Object, Copy: row.Copy}, since: time.Now()}
		v.kept.awaited[node] = row.Object.Kind != tree.File
	}
	for key, row := range untoldRows.Scan(tx, nil, nil) {
		if v.kept.untold == 0 {
			v.kept.told = kv.NumberOf(key)
		}
		v.kept.untold, v.kept.backlog = kv.NumberOf(key)+1, joined(v.kept.backlog, row)
	}
	renewals := map[Node]renewal{}
	for key, r := range renewalRows.Scan(tx, nil, nil) {
		renewals[Node(kv.NumberOf(key))] = r
	}
	return renewals
}

func (v *Volume) reopen(h Handle) error {
	held, isStream := v.orphans[h.Node].Copy, false
	err := v.view(func(c *cache.Cache) error {
		isStream = v.resumeStream(c, h.Node)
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
		v.kept.backlog.Nodes = append(v.kept.backlog.Nodes, Placed{Node: h.Node})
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
			v.outdated[e.ID()] = true
		}
		if state, err := f.reader.State(); err != nil || state.Size <= e.Copy.Size {
			continue
		}
		file, err := v.config.Blobs.OpenToWrite(f.blob)
		if err == nil {
			_, err = finish(file, e.Copy.Size)
			err = errors.Join(err, file.Close())
		}
		if err != nil {
			return fmt.Errorf("cutting a copy back to its version: %w", err)
		}
	}
	return nil
}

// Leave is Close for a mount that another process is to resume. Open files stay
// as they are, so a draft is not published.
func (v *Volume) Leave() error {
	defer v.Abort()
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.flushUses()
}
