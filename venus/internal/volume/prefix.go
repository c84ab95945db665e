package volume

import (
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/venus/internal/atlas"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// prefixAbove is the size from which it pays to know that a file has only grown.
const prefixAbove = 1 << 20

// prefix is what a blob is known to start with. While it is in the outbox,
// the blob's bytes have not changed and cannot change unseen: every writer
// appends, through Venus. So shipping it reads only what is new, and a scan or an
// upload that is interrupted need not read it again.
type prefix struct {
	version content.Ref
	// sent is how much of it Vice should have.
	sent int64
}

// noteWriter must precede each new handle that can write. The caller holds the lock.
func (v *Volume) noteWriter(node Node, f *openFile, access Access) {
	if !f.isWritten() {
		f.rewrites = false
	}
	if !access.Append || access.Read { // Venus will not see the writes, or those to a mapping
		v.noteRewrite(f)
	}
	if f.rewrites || f.mappable || f.size < prefixAbove || v.outbox.prefixes[f.blob] != nil || f.isAhead() {
		return
	}
	_ = v.meta.View(func(c *cache.Cache) error { // without a prefix the file is read whole
		if e := c.ByNode(node); e != nil && !e.Copy.Unsent && e.Copy.Blob == f.blob && e.Copy.Content.Size == f.size {
			v.outbox.prefixes[f.blob] = &prefix{version: e.Copy.Content, sent: f.size}
		}
		return nil
	})
}

// noteRewrite must precede each change to bytes that a file has. The caller holds the lock.
func (v *Volume) noteRewrite(f *openFile) {
	f.rewrites = true
	delete(v.outbox.prefixes, f.blob)
}

// prefixOf returns the prefix of a copy, which may be empty, or nil if its bytes
// may change. f may be nil. The caller holds the lock.
func (v *Volume) prefixOf(held cache.Copy, f *openFile) *prefix {
	if v.outbox.prefixes[held.Blob] == nil && held.Size >= prefixAbove && (!f.isWritten() || !f.rewrites && !f.mappable) {
		v.outbox.prefixes[held.Blob] = &prefix{}
	}
	return v.outbox.prefixes[held.Blob]
}

// unsentSize is about how much of a copy must be sent.
func (v *Volume) unsentSize(held cache.Copy) int64 {
	if known := v.outbox.prefixes[held.Blob]; known != nil {
		return max(held.Size-known.sent, 0)
	}
	return held.Size
}

// scanFrom makes the manifest of a reading that starts with the version from. If
// ctx ends, it keeps what it has done of a large file for the next time.
func (v *Volume) scanFrom(ctx context.Context, r *reading, from content.Ref) (err error) {
	r.Manifest, err = content.ScanFile(ctx, r.Data, content.MaxSize, from, v.Atlas())
	if errors.Is(err, content.ErrMissing) {
		r.Manifest, err = content.ScanFile(ctx, r.Data, content.MaxSize, content.Ref{}, nil)
	}
	if r.Manifest == nil || r.prefix == nil {
		return err
	}
	if failure := v.chartScans([]reading{*r}); failure != nil {
		return failure
	}
	v.meta.Lock()
	defer v.meta.Unlock()
	r.prefix.version = r.Manifest.Root
	return err
}

// chartScans tells the atlas what readings have found.
func (v *Volume) chartScans(readings []reading) error {
	err := v.Atlas().Update(func(tx *kv.Tx) {
		for _, r := range readings {
			atlas.NoteScan(tx, r.held.Blob, r.Manifest)
		}
	})
	if err != nil {
		return err
	}
	// A blob that has been deleted meanwhile must not leave rows behind.
	return v.Atlas().Update(func(tx *kv.Tx) {
		for _, r := range readings {
			if _, err := v.config.Blobs.State(r.held.Blob); err != nil {
				atlas.Forget(tx, r.held.Blob)
			}
		}
	})
}
