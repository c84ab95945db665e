package rpc

import (
	"errors"
	"sync"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Partials keeps the starts of long answers whose connections have broken, so that
// the next call asks only for the rest. One commit can change more objects than a
// weak link carries between two resets. The zero value is ready for use.
type Partials struct {
	pages    partials[partialPage]
	outcomes partials[partialOutcome]
}

// partials holds at most one answer for each volume.
type partials[T interface{ length() int }] struct {
	mu       sync.Mutex
	byVolume map[tree.ID]T
}

// take removes a volume's answer, and returns it if it is wanted.
func (p *partials[T]) take(volume tree.ID, wanted func(T) bool) (none T) {
	p.mu.Lock()
	defer p.mu.Unlock()
	kept, found := p.byVolume[volume]
	delete(p.byVolume, volume)
	if found && wanted(kept) {
		return kept
	}
	return none
}

// keep stores an answer that has ended with err, if it was only cut short. Of two
// that were under way at once, the longer stays.
func (p *partials[T]) keep(volume tree.ID, answer T, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !errors.Is(err, protocol.ErrUnavailable) || answer.length() <= p.byVolume[volume].length() {
		return
	}
	if p.byVolume == nil {
		p.byVolume = map[tree.ID]T{}
	}
	p.byVolume[volume] = answer
}
