package upload

import (
	"context"
	"time"
)

// Updates wait for others, which may cancel them or share their commit: briefly at first,
// and longer while they keep coming. They do not if a program is waiting for them, or if
// they are the rest of a long log.
const (
	firstGather = 25 * time.Millisecond
	lastGather  = 400 * time.Millisecond

	// burstRate is the records a second from which a program does little but wait for the
	// file system. Sending would take the volume's lock and the processors from it.
	burstRate = 1000
	// longestBurst bounds how long updates wait for a burst to end.
	longestBurst = 5 * time.Second
	// burstPause is the longest that a burst may pause.
	burstPause = 100 * time.Millisecond
)

// gatherer decides when to look for the next epoch.
type gatherer struct {
	outbox *Outbox
	span   time.Duration
}

// wait returns when it is time to cut again. changed is from before the last attempt.
func (g *gatherer) wait(ctx context.Context, changed <-chan struct{}) error {
	o := g.outbox
	if o.Pending() == 0 {
		g.span = 0
	}
	select {
	case <-changed:
	case <-o.urged:
		o.SendNow()
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
	if o.isWorkingOffBacklog() {
		return nil
	}
	g.span = min(max(2*g.span, firstGather), lastGather)
	return g.gather(ctx)
}

// isWorkingOffBacklog reports whether the last cut has left entries that can go at once.
func (o *Outbox) isWorkingOffBacklog() bool {
	o.meta.RLock()
	defer o.meta.RUnlock()
	return o.hasBacklog && !o.isAgeing() && !o.extent.IsInStep
}

// gather waits for one span, and for more during a burst.
func (g *gatherer) gather(ctx context.Context) error {
	var (
		o    = g.outbox
		busy time.Time
	)
	for started := time.Now(); time.Since(started) < longestBurst; {
		before := o.updates()
		select {
		case <-o.urged:
			o.SendNow()
			return nil
		case <-time.After(g.span):
		case <-ctx.Done():
			return ctx.Err()
		}
		if change := o.updates() - before; float64(max(change, -change)) >= burstRate*g.span.Seconds() {
			busy = time.Now()
		} else if time.Since(busy) > burstPause {
			break
		}
	}
	return nil
}

// updates counts the entries that no epoch has. Settling one does not change that.
func (o *Outbox) updates() int64 {
	o.meta.RLock()
	defer o.meta.RUnlock()
	return o.extent.Count - int64(len(o.meta.Claims))
}
