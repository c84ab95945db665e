package volume

import (
	"context"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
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

// beginTransfer needs v.mu held.
func (v *Volume) beginTransfer(file tree.ID) *transfer {
	v.arriving[file] = &transfer{file: file, done: make(chan struct{})}
	return v.arriving[file]
}

func (v *Volume) endTransfer(t *transfer) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.endTransferLocked(t)
}

func (v *Volume) endTransferLocked(t *transfer) {
	if close(t.done); v.arriving[t.file] == t {
		delete(v.arriving, t.file)
	}
}

// takeOver begins a transfer for a program, in the place of one in the background.
func (v *Volume) takeOver(ctx context.Context, file tree.ID, yield func()) *transfer {
	v.mu.Lock()
	other := v.arriving[file]
	own := v.beginTransfer(file)
	own.yield = yield
	v.mu.Unlock()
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
