package sharing

import (
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

const (
	// kernelLag is how long after another node has moved or removed an object a call may still
	// arrive that has found it by its old name.
	kernelLag     = 250 * time.Millisecond
	mostDisplaced = 4096
)

// displaced remembers the names that objects have just lost to other nodes. It is safe for concurrent use.
type displaced struct {
	mu    sync.Mutex
	names map[tree.ID]lostName
	// latest is when the last was added.
	latest time.Time
}

type lostName struct {
	link tree.Link
	at   time.Time
}

func (d *displaced) add(all []cache.Displaced) {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := time.Now()
	if now.Sub(d.latest) > kernelLag || len(d.names) >= mostDisplaced {
		d.names = map[tree.ID]lostName{}
	}
	for _, one := range all[:min(len(all), mostDisplaced)] {
		d.names[one.Object] = lostName{one.From, now}
	}
	d.latest = now
}

func (d *displaced) hasAny() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.names) > 0 && time.Since(d.latest) <= kernelLag
}

// find returns the name that an object has just lost, if any.
func (d *displaced) find(id tree.ID) (link tree.Link, isFound bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	lost, isFound := d.names[id]
	return lost.link, isFound && time.Since(lost.at) <= kernelLag
}

// forget is for when the kernel is about to look a call's names up again. It does that only once,
// so a second ESTALE would reach the program.
func (d *displaced) forget() {
	d.mu.Lock()
	defer d.mu.Unlock()
	clear(d.names)
}
