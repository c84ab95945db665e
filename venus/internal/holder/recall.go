package holder

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
)

const (
	// BusyPatience is how long a recall waits for programs that are Busy. Their locks then
	// become leases, and their unfinished files are sent as they are.
	BusyPatience = 250 * time.Millisecond
	// transactionPatience bounds its wait for a transaction, and for calls that are under way.
	transactionPatience = 10 * time.Second
	activityPoll        = time.Millisecond
	// longestTurn and longestPace bound the fields of held.
	longestTurn = 200 * time.Millisecond
	longestPace = 20 * time.Millisecond
	// stepPatience bounds its wait while the log cannot be sent yet.
	stepPatience = 3 * time.Second
	stepPoll     = 50 * time.Millisecond
	// mostKept bounds the paths that a delegation shrinks to.
	mostKept = delegation.MaxScopes / 4
)

// stage says which of the calls that conflict with a recall may go on.
type stage int

const (
	// closing admits them while programs are busy.
	closing stage = iota
	closed
	// postponed admits them all.
	postponed
)

// recall is a hand-over that is under way. Calls that conflict with it wait, and then ask again.
type recall struct {
	wanted []delegation.Scope
	// lost is what the node will no longer be able to do: either just what wanted excludes, or
	// anything at those paths.
	lost []delegation.Scope
	// of are the delegations that the node had when the recall came.
	of []*held
	// isOwn is set if the node returns them unasked.
	isOwn bool
	stage stage
	// inUse has the paths that the delegations are to keep. It is complete once the log has been read.
	inUse pathsAround
}

func (r *recall) wants(is func(delegation.Rights) bool) bool {
	return !slices.ContainsFunc(r.wanted, func(s delegation.Scope) bool { return !is(s.Rights) })
}

// mayExcept reports whether the delegations have room for wanted as exceptions. The caller holds h.mu.
func (r *recall) mayExcept() bool {
	return !slices.ContainsFunc(r.of, func(d *held) bool { return len(d.Except)+len(r.wanted) > delegation.MaxExceptions })
}

// beginTurn gives a delegation a turn in proportion to the wait for it.
func (d *held) beginTurn(waited time.Duration) {
	d.usedAt = time.Now()
	d.turnEnds, d.pace = d.usedAt.Add(min(4*waited, longestTurn)), min(waited/8, longestPace)
}

// isInTurn reports whether programs are still making good use of what r wants. The caller holds h.mu.
func (h *Holder) isInTurn(r *recall) bool {
	now := time.Now()
	return r.stage == closing && slices.ContainsFunc(r.of, func(d *held) bool {
		return now.Before(d.turnEnds) && (now.Sub(d.usedAt) < d.pace || h.isUsed(r.lost)) && slices.ContainsFunc(r.wanted, d.Blocks)
	})
}

func entirely(scopes []delegation.Scope) (all []delegation.Scope) {
	for _, s := range scopes {
		all = append(all, delegation.Scope{Path: s.Path, Rights: delegation.All})
	}
	return all
}

// pathsAround collects paths, each widened as far as it stays clear of what is wanted.
type pathsAround struct {
	wanted []delegation.Scope
	paths  map[delegation.Path]bool
}

func (p pathsAround) isWanted(path delegation.Path) bool {
	return slices.ContainsFunc(p.wanted, func(s delegation.Scope) bool { return s.Path.Overlaps(path) })
}

func (p pathsAround) add(path delegation.Path) {
	if p.isWanted(path) {
		return
	}
	for !p.isWanted(path.Parent()) {
		path = path.Parent()
	}
	p.paths[path] = true
}

func around(wanted []delegation.Scope) pathsAround {
	return pathsAround{wanted: wanted, paths: map[delegation.Path]bool{}}
}

// beginRecall needs h.mu held. handOver must follow.
func (h *Holder) beginRecall(wanted []delegation.Scope) *recall {
	r := &recall{wanted: wanted, of: h.granted(), lost: entirely(wanted), inUse: around(wanted)}
	if r.wants(delegation.Rights.IsShared) && r.mayExcept() {
		r.lost = wanted
	}
	for use := range h.uses {
		for _, need := range use.needs {
			r.inUse.add(need.Path)
		}
	}
	h.recalls = append(h.recalls, r)
	return r
}

// beginReturn starts to return the delegations that have been idle the longest, if the node
// has many. Each name that it takes in a shared directory is one. The caller holds h.mu.
func (h *Holder) beginReturn() *recall {
	var scopes int
	for _, d := range h.held {
		scopes += len(d.Scopes)
	}
	hasMany := len(h.held) > delegation.MaxDelegations/4 || scopes > delegation.MaxScopes/4
	if !hasMany || slices.ContainsFunc(h.recalls, func(r *recall) bool { return r.isOwn }) {
		return nil
	}
	idle := slices.SortedFunc(slices.Values(h.held), func(a, b *held) int { return a.usedAt.Compare(b.usedAt) })
	idle = idle[:(len(idle)+1)/2]
	var wanted []delegation.Scope
	for _, d := range idle {
		wanted = append(wanted, entirely(d.Scopes)...)
	}
	r := h.beginRecall(wanted)
	r.isOwn, r.of = true, idle
	return r
}

// recallOf returns a recall that needs conflict with, or nil. The caller holds h.mu.
func (h *Holder) recallOf(needs []delegation.Scope) (found *recall) {
	for _, r := range h.recalls {
		if r.stage != postponed && delegation.Conflict(r.lost, needs) && (found == nil || r.stage == closed) {
			found = r
		}
	}
	return found
}

// handOver carries out a recall. If the changes cannot be sent it gives up the delegations all
// the same, since the other node would go on without them anyway.
func (h *Holder) handOver(ctx context.Context, r *recall) {
	ctx, cancel := context.WithTimeout(ctx, longestWait)
	var signing sync.WaitGroup
	defer signing.Wait()
	defer cancel()
	signing.Go(func() {
		for pause(ctx, delegation.SignEvery, nil) == nil {
			h.mu.Lock()
			h.send(delegation.NodeMessage{})
			h.mu.Unlock()
		}
	})

	err := h.prepare(ctx, r)
	for began := time.Now(); errors.Is(err, ErrNotYet) && time.Since(began) < stepPatience; {
		h.setStage(r, postponed)
		_ = pause(ctx, stepPoll, nil) // sendChanges fails once ctx has ended
		err = h.prepare(ctx, r)
	}
	if err != nil {
		h.config.Logger.Warn("handing over a delegation with changes unsent", "error", err)
	}
	h.yield(r)
}

// prepare has Vice know all that the next holder needs. The locks go first: what is written
// under one is then sent either here, or when its lease ends.
func (h *Holder) prepare(ctx context.Context, r *recall) error {
	h.close(ctx, r)
	if err := h.config.Volume.LeaseLocks(ctx, r.lost); err != nil {
		h.config.Logger.Warn("handing over a delegation with locks that Vice does not know", "error", err)
	}
	return h.sendChanges(ctx, r, h.config.Volume.Activity(r.lost))
}

// close waits for a good moment, stops the calls that conflict with r, and waits for those
// under way.
func (h *Holder) close(ctx context.Context, r *recall) {
	isForLocks := r.wants(delegation.Lock.Has)
	for began := time.Now(); ; {
		changed := h.changed.Next()
		h.mu.Lock()
		isQuiet := r.stage == closed && !h.isUsed(r.lost)
		// A program that waits for another node will not finish by itself.
		isStuck := slices.ContainsFunc(h.requests, func(q *request) bool { return q.grant == nil })
		isInTurn := h.isInTurn(r)
		h.mu.Unlock()
		if isInTurn && pause(ctx, activityPoll, nil) == nil {
			began = time.Now()
			continue
		}

		activity, waited := h.config.Volume.Activity(r.lost), time.Since(began)
		isOverdue := waited >= transactionPatience || ctx.Err() != nil
		mayInterrupt := (activity == Busy || isForLocks) && (isStuck || waited >= BusyPatience)
		mayClose := activity < Busy || mayInterrupt || isOverdue
		if mayClose {
			h.setStage(r, closed)
		} else {
			h.setStage(r, closing)
		}
		if mayClose && isQuiet || isOverdue {
			// Programs that go on holding locks are likely to go on writing.
			if isForLocks && activity != Idle {
				h.keepWriting(r)
			}
			return
		}
		_ = pause(ctx, activityPoll, changed) // isOverdue looks at ctx
	}
}

func (h *Holder) setStage(r *recall, next stage) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if r.stage != next {
		r.stage = next
		h.changed.Raise()
	}
}

// keepWriting has the node lose no more than a recall wants.
func (h *Holder) keepWriting(r *recall) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if r.mayExcept() {
		r.lost = r.wanted
		h.changed.Raise()
	}
}

// isUsed reports whether a call under way conflicts with wanted. The caller holds h.mu.
func (h *Holder) isUsed(wanted []delegation.Scope) bool {
	for use := range h.uses {
		if delegation.Conflict(use.needs, wanted) {
			return true
		}
	}
	return false
}

// sendChanges sends the log if it has anything that the other node must see, and otherwise
// notes where its changes lie.
func (h *Holder) sendChanges(ctx context.Context, r *recall, activity Activity) error {
	h.mu.Lock()
	released, mark := h.released.since(h.releasedSent), h.released.count
	h.mu.Unlock()

	var hasUnsent, isDue bool
	unsent, inUse := around(r.wanted), around(r.wanted)
	note := func(path delegation.Path) {
		hasUnsent, isDue = true, isDue || unsent.isWanted(path)
		unsent.add(path)
	}
	h.config.Volume.InUse(inUse.add)
	err := h.config.Volume.Unsent(note)
	for _, path := range released {
		if hasUnsent {
			note(path)
		}
	}
	// The lease of a transaction keeps others out, and is released only after the log has been sent.
	isDue = isDue && activity != InTransaction || len(unsent.paths) > mostKept
	if isDue {
		err = h.config.Volume.Send(ctx, r.wanted)
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	if err == nil && (isDue || !hasUnsent) {
		h.releasedSent = max(h.releasedSent, mark)
	} else {
		maps.Copy(r.inUse.paths, unsent.paths)
	}
	maps.Copy(r.inUse.paths, inUse.paths)
	return err
}

// yield gives up what r wants, and tells Vice what the node keeps.
func (h *Holder) yield(r *recall) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, dir := range h.directories.since(0) {
		r.inUse.add(dir)
	}
	inUse := slices.Sorted(maps.Keys(r.inUse.paths))
	inUse = inUse[:min(len(inUse), mostKept)]
	isException := !slices.Equal(r.lost, entirely(r.wanted)) && r.mayExcept()
	for _, d := range r.of {
		switch {
		case r.isOwn:
			d.Scopes = nil
		case !slices.ContainsFunc(r.lost, d.Blocks):
			continue
		case isException:
			d.Except = slices.Concat(d.Except, r.wanted)
		default:
			d.Delegation = d.Yield(entirely(r.wanted), inUse)
		}
		h.send(delegation.NodeMessage{Keep: new(d.Delegation)})
	}
	h.held = slices.DeleteFunc(h.held, func(d *held) bool { return len(d.Scopes) == 0 })
	h.recalls = slices.DeleteFunc(h.recalls, func(other *recall) bool { return other == r })
	h.changed.Raise()
}
