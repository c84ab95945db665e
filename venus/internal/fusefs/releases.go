package fusefs

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
)

// releases keeps the closes of written or locked files in order with the calls that follow them.
//
// The kernel queues a release before close returns, but does not wait for the answer. If a
// later request overtook it, `cp data x; touch done` could reach Vice as done without x.
type releases struct {
	count atomic.Int32
	mu    sync.Mutex
	// underWay holds, by call, a channel that is closed once the release has been logged.
	underWay map[uint64]chan struct{}
}

// begin must come before the next request is read.
func (r *releases) begin(call uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.underWay == nil {
		r.underWay = map[uint64]chan struct{}{}
	}
	r.underWay[call] = make(chan struct{})
	r.count.Add(1)
}

// end does nothing for a call that has not begun, or has ended.
func (r *releases) end(call uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if done, found := r.underWay[call]; found {
		delete(r.underWay, call)
		r.count.Add(-1)
		close(done)
	}
}

// earlier returns what a request that has just been read must wait for.
func (r *releases) earlier() []chan struct{} {
	if r.count.Load() == 0 {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Values(r.underWay))
}
