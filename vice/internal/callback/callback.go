// Package callback tells waiting calls that a volume has changed. A break
// never waits for anyone, so a slow or absent node cannot delay a writer.
package callback

import (
	"sync"

	"github.com/kubecoda/kubecoda/internal/tree"
)

// Promises are the volume callbacks that one server has given. The zero value
// has none.
type Promises struct {
	mu      sync.Mutex
	holders map[tree.ID]map[chan struct{}]bool
}

// Add promises that broken becomes ready after each later Break of the volume,
// until cancel is called. Breaks that come together count as one.
func (p *Promises) Add(volume tree.ID) (broken <-chan struct{}, cancel func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.holders == nil {
		p.holders = map[tree.ID]map[chan struct{}]bool{}
	}
	if p.holders[volume] == nil {
		p.holders[volume] = map[chan struct{}]bool{}
	}
	holder := make(chan struct{}, 1)
	p.holders[volume][holder] = true
	return holder, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if delete(p.holders[volume], holder); len(p.holders[volume]) == 0 {
			delete(p.holders, volume)
		}
	}
}

// Break announces a commit that can already be read.
func (p *Promises) Break(volume tree.ID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for holder := range p.holders[volume] {
		select {
		case holder <- struct{}{}:
		default:
		}
	}
}
