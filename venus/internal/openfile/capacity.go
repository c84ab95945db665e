package openfile

import (
	"syscall"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// While it is connected, a node refuses writes that the volume has no room for. Offline it
// takes them: there may be room by the time that it returns.

// mostSiblings bounds the search for a file that a new one may be about to replace.
const mostSiblings = 4096

// room returns what the volume could still take once Vice had all of this node's writes. It
// is negative beyond the capacity. The caller holds the lock, if only to read.
func (t *Table) room() (bytes int64, isBounded bool) {
	totals := t.meta.Totals()
	capacity := totals.Volume.Settings.Capacity
	return capacity - totals.Volume.Bytes - totals.Growth - t.lengthening.Load(), capacity > 0
}

// excess returns by how much a connected node has passed the volume's capacity.
func (t *Table) excess() int64 {
	if room, isBounded := t.room(); isBounded && room < 0 && t.config.IsConnected() {
		return -room
	}
	return 0
}

// checkCapacity refuses to make a file length bytes long if that would pass the capacity.
// The caller holds the lock, if only to read.
//
// A program that saves by renaming needs room for both versions, though Vice never does. So
// if the volume had any room, a new draft may pass the capacity by what replacing a file
// beside it would give back.
func (t *Table) checkCapacity(f *file, length int64) error {
	room, isBounded := t.room()
	gained := f.lengthening.Load()
	more := length - f.size - gained
	if !isBounded || more <= max(room, 0) || f.isOrphan.Load() || !t.config.IsConnected() {
		return nil
	}
	if f.mark.IsNew && room+gained > 0 && t.hasSiblingOf(f, more-room) {
		return nil
	}
	return syscall.ENOSPC
}

// checkFits refuses to call a new draft safe while it is beyond the capacity.
func (t *Table) checkFits(f *file) error {
	if f.mark.IsNew && f.lengthening.Load() > 0 && t.excess() > 0 {
		return syscall.ENOSPC
	}
	return nil
}

// hasSiblingOf reports whether the directory of f has another file of at least size bytes.
func (t *Table) hasSiblingOf(f *file, size int64) (found bool) {
	_ = t.meta.View(func(c *cache.Cache) error { // if the store fails, there is none
		e, looked := c.ByNode(f.node), 0
		if e == nil {
			return nil
		}
		for sibling := range c.Children(e.View().Links[0].Dir, 0) {
			found = sibling.View().Kind == tree.File && sibling.Size() >= size
			if looked++; found || looked == mostSiblings {
				break
			}
		}
		return nil
	})
	return found
}
