package fetch

import (
	"context"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// transfer is the right to bring a file into the cache. While it lasts, the file's
// old copy is not evicted.
type transfer struct {
	file tree.ID
	done chan struct{}
	// yield, if not nil, ends the transfer soon. Otherwise a program that needs the
	// file waits for it for patience, and then fetches beside it.
	yield    func()
	patience time.Duration
	// needsOldRoom is set if the new version fits only in the place of the old.
	needsOldRoom bool
	// wanted, if not zero, is the version that was current when a program last came to wait for it.
	wanted content.Ref
}

// beginTransfer needs the lock held.
func (f *Fetcher) beginTransfer(file tree.ID) *transfer {
	f.arriving[file] = &transfer{file: file, done: make(chan struct{})}
	return f.arriving[file]
}

func (f *Fetcher) endTransfer(t *transfer) {
	f.meta.Lock()
	defer f.meta.Unlock()
	f.endTransferLocked(t)
}

func (f *Fetcher) endTransferLocked(t *transfer) {
	if close(t.done); f.arriving[t.file] == t {
		delete(f.arriving, t.file)
	}
}

// takeOver begins a transfer for a program, in the place of one in the background.
func (f *Fetcher) takeOver(ctx context.Context, file tree.ID, yield func()) *transfer {
	f.meta.Lock()
	other := f.arriving[file]
	own := f.beginTransfer(file)
	own.yield = yield
	f.meta.Unlock()
	switch {
	case other == nil:
	case other.yield != nil:
		other.yield()
		<-other.done
	default:
		select {
		case <-other.done:
		case <-time.After(other.patience):
		case <-ctx.Done():
		}
	}
	return own
}

// IsFetching reports whether a file is on its way. The caller holds the lock, if only to read.
func (f *Fetcher) IsFetching(file tree.ID) bool { return f.arriving[file] != nil }

// MayEvict reports whether a file can do without its copy: Vice has not lost it, it is not open, no new version
// is being made from it, and its database is not in use.
func (f *Fetcher) MayEvict(c *cache.Cache, e *cache.Entry) bool {
	t := f.arriving[e.ID()]
	return !f.config.Files.IsOpen(e.Node) && (t == nil || t.needsOldRoom) && !f.isBound(c, e) && !c.MayBeLastCopy(e)
}
