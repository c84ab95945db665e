package blob

import (
	"sync"
	"sync/atomic"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/venus/internal/extents"
)

// LargeAbove is the size from which it pays to remember which ranges of a blob have
// changed. A smaller blob is simply read whole.
const LargeAbove = 1 << 20

// Tracker follows the changes to a volume's blobs. It knows which ranges must be read
// again to find a blob's new hash, and keeps the pinned versions readable while programs
// overwrite them. All of that is in memory, apart from the Origin that is logged with a blob.
// It is safe for concurrent use.
type Tracker struct {
	dir Dir
	// saved is the room that the old blocks of pinned versions take.
	saved atomic.Int64

	mu    sync.Mutex
	blobs map[uint64]*Tracked
}

// NewTracker returns the tracker of the blobs in dir.
func NewTracker(dir Dir) *Tracker { return &Tracker{dir: dir, blobs: map[uint64]*Tracked{}} }

// SavedBytes returns the room that pinned versions take beside their blobs.
func (t *Tracker) SavedBytes() int64 { return t.saved.Load() }

// Tracked is what is known of one blob.
type Tracked struct {
	tracker *Tracker
	number  uint64
	// users counts the calls of Track and Pin that have not been released. Tracker.mu guards it.
	users int

	mu sync.RWMutex
	// The blob equals the version base, except in changed and beyond the end of base.
	base    content.Ref
	changed *extents.Set
	// checked has the parts of base that were compared with their hashes before a change.
	checked *extents.Set
	// unsent is about how much of base Vice lacks.
	unsent int64
	pins   []*Version
}

// Track returns the state of a blob, until that is released. Each change to the blob's
// bytes must be announced to it.
func (t *Tracker) Track(number uint64) *Tracked {
	t.mu.Lock()
	defer t.mu.Unlock()
	b := t.blobs[number]
	if b == nil {
		b = &Tracked{tracker: t, number: number, changed: new(extents.Set), checked: new(extents.Set)}
		t.blobs[number] = b
	}
	b.users++
	return b
}

// InUse yields the blobs that are being written or are pinned, and so must not be deleted.
func (t *Tracker) InUse(yield func(number uint64) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for number, b := range t.blobs {
		if b.users > 0 && !yield(number) {
			return
		}
	}
}

// Forget says that a blob has been deleted.
func (t *Tracker) Forget(number uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.blobs, number)
}

// Number returns the number of the blob.
func (b *Tracked) Number() uint64 { return b.number }

// Release ends a use of b. What is known of a large blob is kept for the next.
func (b *Tracked) Release() {
	b.mu.RLock()
	isLarge := b.base.Size > LargeAbove
	b.mu.RUnlock()

	t := b.tracker
	t.mu.Lock()
	defer t.mu.Unlock()
	b.users--
	if b.users == 0 && !isLarge {
		delete(t.blobs, b.number)
	}
}

// Holds says that the blob is exactly a version that Vice has.
func (b *Tracked) Holds(version content.Ref) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.setBase(version, 0)
}

// LoseTrack says that the blob may change unannounced. Its pinned versions fail from then on.
func (b *Tracked) LoseTrack() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.setBase(content.Ref{}, 0)
	for _, pin := range b.pins {
		pin.failure = content.ErrChanged
	}
}

// CostOfChange returns the room that WillChange would take. If that is not 0, unpinned is
// closed once one of the versions that need the room no longer does.
func (b *Tracked) CostOfChange(from, to int64) (bytes int64, unpinned <-chan struct{}) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	for _, pin := range b.pins {
		for _, gap := range pin.unsaved(from, to) {
			bytes += gap.To - gap.From
			unpinned = pin.released
		}
	}
	return bytes, unpinned
}

// WillChange must precede each change to the bytes from one offset up to another. It
// saves what pinned versions need of them. If it cannot, those versions fail: the
// change must not suffer.
func (b *Tracked) WillChange(from, to int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	addBlocks(b.changed, from, min(to, b.base.Size))
	for _, pin := range b.pins {
		pin.save(from, to)
	}
}

// addBlocks adds the blocks that have any byte from one offset up to another. Whole
// blocks keep the set small under scattered writes.
func addBlocks(set *extents.Set, from, to int64) {
	if from < to {
		from, to = blockStart(from), blockEnd(to)
		set.Add(from, to-from)
	}
}

const blockSize = 4096

func blockStart(offset int64) int64 { return offset - offset%blockSize }
func blockEnd(offset int64) int64   { return blockStart(offset + blockSize - 1) }
