package traffic

import (
	"context"
	"sync/atomic"
)

// errand is a series of calls. It knows its pacer from the first that is a miss.
type errand struct{ pacer atomic.Pointer[Pacer] }

type errandKey struct{}

// Errand returns a context for the calls of one transfer, which all go to one Pacer.
// If they are misses, the hoard starts no call from the first of them until end: it
// would fill each gap between them, and the next would queue behind it. So the
// transfer must not wait for the hoard.
func Errand(ctx context.Context) (_ context.Context, end func()) {
	e := &errand{}
	return context.WithValue(ctx, errandKey{}, e), func() {
		if p := e.pacer.Load(); p != nil {
			p.mu.Lock()
			defer p.mu.Unlock()
			p.errands--
			p.admit()
		}
	}
}

// noteErrand counts the errand of a miss, once. The caller holds p.mu.
func (p *Pacer) noteErrand(ctx context.Context) {
	if e, _ := ctx.Value(errandKey{}).(*errand); e != nil && ClassOf(ctx) == Miss && e.pacer.CompareAndSwap(nil, p) {
		p.errands++
	}
}
