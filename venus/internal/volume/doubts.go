package volume

import (
	"sync/atomic"

	"golang.org/x/sync/singleflight"
)

// doubts are the clean copies from before a loss of power. Length and seal may
// have reached the disk without the bytes, or the reverse, so each is compared
// with its hash: in the background, and at the latest when it is opened.
type doubts struct {
	// upTo is the last container in doubt, or 0.
	upTo     atomic.Uint64
	checking singleflight.Group
	// cleared is guarded by Volume.mu.
	cleared map[uint64]bool
}
