package holder

import (
	"context"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
)

const (
	// longestWait bounds the wait for a node that is alive and still sending.
	longestWait = time.Minute
	// quickHandOver is how long a request may take for appenders to go on taking turns.
	quickHandOver = 150 * time.Millisecond
)

// caller is one call of Begin.
type caller struct {
	*Holder
	needs []delegation.Scope
	// request is the one that the call waits for, if any.
	request *request
	// hasMetRecall is set if another node wanted the path at the same time.
	hasMetRecall bool
	// waitsSince is zero until the call has had to wait.
	waitsSince time.Time
}

// admit starts a use if it can. Otherwise it returns what to wait on, or nothing if the node
// has got a delegation since it counted grants, so that the needs may be out of date.
func (c *caller) admit(grants uint64) (use *Use, changed <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	changed = c.changed.Next()
	isStopped := c.isStopped()
	if c.Grants() != grants {
		return nil, nil
	}
	if isStopped {
		c.hasMetRecall = true
		return nil, changed
	}
	if use = c.use(c.needs); use == nil {
		return nil, changed
	}
	if lingering := c.lingering(); lingering != nil {
		c.end(lingering)
	}
	return use, nil
}

// isStopped reports whether the call must wait for a recall. The caller holds c.mu, which is
// released while the volume is asked what programs are doing.
func (c *caller) isStopped() bool {
	var busy []*recall
	stops := func(r *recall) bool {
		if !r.concerns(c.needs) {
			return false
		}
		mayPass := r.stage != sealed && c.isAwaited() || r.stage == closing && (c.isInTurn(r) || slices.Contains(busy, r))
		return !mayPass
	}
	for {
		i := slices.IndexFunc(c.recalls, stops)
		if i < 0 {
			return false
		}
		r := c.recalls[i]
		if r.stage != closing {
			return true
		}
		// A program must be able to finish what the recall is waiting for.
		lost := r.lost()
		c.mu.Unlock()
		activity := c.config.Volume.Activity(lost)
		c.mu.Lock()
		if activity < Busy {
			return true
		}
		busy = append(busy, r)
	}
}

// isAwaited reports whether recalls are waiting for this very call: it has asked for a delegation
// that has just come, or it repeats one that lingers. The caller holds c.mu.
func (c *caller) isAwaited() bool {
	return c.request != nil && c.request.grant != nil && includes(c.request.Needs, c.needs) || c.lingering() != nil
}

// lingering returns the use of the call that this one repeats, or nil. The caller holds c.mu.
func (c *caller) lingering() *Use {
	for use := range c.uses {
		if use.isLingering && use.needs[0].Path == c.needs[0].Path {
			return use
		}
	}
	return nil
}

func includes(scopes, needs []delegation.Scope) bool {
	return !slices.ContainsFunc(needs, func(need delegation.Scope) bool {
		return !slices.ContainsFunc(scopes, func(s delegation.Scope) bool { return s.Includes(need) })
	})
}

// ask makes or joins a request for the needs, unless they are covered. It reports whether the
// call is to wait.
func (c *caller) ask() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if r := c.request; r != nil && r.grant == nil && !slices.Contains(c.requests, r) {
		return false // Vice has refused it, or the node was cut off
	}
	next := c.pending()
	isCovered := !slices.ContainsFunc(c.needs, func(need delegation.Scope) bool { return c.covering(need) == nil })
	if next == nil && !isCovered && len(c.held)+len(c.requests) < delegation.MaxDelegations {
		c.lastID++
		next = &request{Request: delegation.Request{ID: c.lastID, Needs: c.worthAsking()}, since: time.Now()}
		c.requests = append(c.requests, next)
		c.send(delegation.NodeMessage{Request: &next.Request})
	}
	c.join(next)
	return next == nil || time.Since(next.since) < longestWait
}

// pending returns a request that will cover the needs, or nil. The caller holds c.mu.
func (c *caller) pending() *request {
	for _, r := range c.requests {
		if includes(r.Needs, c.needs) {
			return r
		}
	}
	return nil
}

// worthAsking returns what to ask for. An appender asks for the file alone, which keeps the
// lines in order, until appenders meet or a hand-over is slow. The caller holds c.mu.
func (c *caller) worthAsking() []delegation.Scope {
	scopes := slices.Clone(c.needs)
	for i, s := range scopes {
		if s.Rights == delegation.Append && !c.hasMetRecall && c.lastWait < quickHandOver {
			scopes[i].Rights = delegation.Write
		}
	}
	return scopes
}

// join has the call wait for next, which may be nil, and no longer for another. The caller holds c.mu.
func (c *caller) join(next *request) {
	last := c.request
	if c.request = next; next != nil {
		next.callers++
	}
	if last != nil {
		last.callers--
		c.unpin(last)
	}
}

// unpin lets recalls go on once a request has been dealt with, and no call waits for it. The caller holds h.mu.
func (h *Holder) unpin(r *request) {
	if r.pin != nil && r.callers == 0 && !slices.Contains(h.requests, r) {
		h.end(r.pin)
	}
}

func (c *caller) leave() {
	if c.request == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.join(nil)
}

// wait returns at the next change, or soon. It reports whether to go on waiting.
func (c *caller) wait(ctx context.Context, changed <-chan struct{}) bool {
	if c.waitsSince.IsZero() {
		c.waitsSince = time.Now()
	}
	select {
	case <-changed:
	case <-time.After(watchEvery):
	case <-ctx.Done():
		return false
	}
	c.checkSilence(c.waitsSince)
	return time.Since(c.waitsSince) < longestWait
}
