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
	// stepPatience bounds a recall's wait while the log cannot be sent yet.
	stepPatience = 3 * time.Second
	stepPoll     = 50 * time.Millisecond
	// mostKept bounds the paths that a delegation shrinks to.
	mostKept = delegation.MaxScopes / 4
)

// stage says which of the calls that conflict with a recall may go on.
type stage int

const (
	// closing admits them during a turn, and while programs are busy.
	closing stage = iota
	// closed admits only those that the recall waits for.
	closed
	// sealed admits none, since the changes are being sent.
	sealed
	// postponed admits them all, since the changes cannot be sent yet.
	postponed
)

// recall is a hand-over that is under way. Calls that conflict with it wait, and then ask again.
type recall struct {
	wanted []delegation.Scope
	// isException is set if the node loses only the rights that wanted excludes. Otherwise it
	// loses all rights at those paths.
	isException bool
	// of are the delegations that the node had when the recall came.
	of []*held
	// isOwn is set if the node returns them unasked.
	isOwn bool
	stage stage
	// inUse has the paths that the delegations are to keep. It is complete once the log has been read.
	inUse pathsAround
}

// lost returns scopes that conflict with all that the node will no longer be able to do.
func (r *recall) lost() []delegation.Scope {
	if r.isException {
		return r.wanted
	}
	return withAllRights(r.wanted)
}

// concerns reports whether a call with needs may have to wait for r.
func (r *recall) concerns(needs []delegation.Scope) bool {
	return r.stage != postponed && delegation.Conflict(r.lost(), needs)
}

// isRecalled needs h.mu held.
func (h *Holder) isRecalled(needs []delegation.Scope) bool {
	return slices.ContainsFunc(h.recalls, func(r *recall) bool { return r.concerns(needs) })
}

func (r *recall) wantsOnly(is func(delegation.Rights) bool) bool {
	return !slices.ContainsFunc(r.wanted, func(s delegation.Scope) bool { return !is(s.Rights) })
}

// makeException has the node lose no more than r wants, if its delegations have room for that
// whatever the other recalls add to them. The caller holds h.mu.
func (h *Holder) makeException(r *recall) {
	room := delegation.MaxExceptions
	for _, other := range h.recalls {
		room -= len(other.wanted)
	}
	if !slices.ContainsFunc(r.of, func(d *held) bool { return len(d.Except) > room }) {
		r.isException = true
	}
}

// giveTurn gives a delegation a turn in proportion to the wait for it.
func (d *held) giveTurn(waited time.Duration) {
	d.usedAt = time.Now()
	d.turn, d.pace = min(4*waited, longestTurn), min(waited/8, longestPace)
}

// isInTurn reports whether programs are still making good use of what r wants. The caller holds h.mu.
func (h *Holder) isInTurn(r *recall) bool {
	now := time.Now()
	return r.stage == closing && slices.ContainsFunc(r.of, func(d *held) bool {
		hasTimeLeft := d.turnBegan.IsZero() || now.Sub(d.turnBegan) < d.turn
		return hasTimeLeft && (now.Sub(d.usedAt) < d.pace || h.isUsed(r.lost())) && slices.ContainsFunc(r.wanted, d.Blocks)
	})
}

func withAllRights(scopes []delegation.Scope) (all []delegation.Scope) {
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
	r := &recall{wanted: wanted, of: h.granted(), inUse: around(wanted)}
	h.recalls = append(h.recalls, r)
	if r.wantsOnly(delegation.Rights.IsShared) {
		h.makeException(r)
	}
	for use := range h.uses {
		for _, need := range use.needs {
			r.inUse.add(need.Path)
		}
	}
	return r
}

// beginReturn starts to return the delegations that have been idle the longest, if the node has
// many. In a directory that several nodes write, it gets one for each name. The caller holds h.mu.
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
		wanted = append(wanted, withAllRights(d.Scopes)...)
	}
	r := h.beginRecall(wanted)
	r.isOwn, r.of = true, idle
	return r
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
	if err := h.config.Volume.LeaseLocks(ctx, r.lost()); err != nil {
		h.config.Logger.Warn("handing over a delegation with locks that Vice does not know", "error", err)
	}
	return h.sendChanges(ctx, r, h.config.Volume.Activity(r.lost()))
}

// close waits for a good moment, stops the calls that conflict with r, and waits for those
// under way. It leaves r sealed.
func (h *Holder) close(ctx context.Context, r *recall) {
	isForLocks := r.wantsOnly(delegation.Lock.Has)
	for began, giveUp := time.Now(), time.Now().Add(transactionPatience); ; {
		changed := h.changed.Next()
		isOverdue := !time.Now().Before(giveUp) || ctx.Err() != nil
		h.mu.Lock()
		isQuiet := h.isQuiet(r)
		// A program that waits for another node will not finish by itself.
		isStuck := slices.ContainsFunc(h.requests, func(q *request) bool { return q.grant == nil })
		isInTurn := h.isInTurn(r)
		h.mu.Unlock()
		if isInTurn && !isOverdue && pause(ctx, activityPoll, nil) == nil {
			began = time.Now()
			continue
		}

		activity, waited := h.config.Volume.Activity(r.lost()), time.Since(began)
		mayInterrupt := isStuck || (activity == Busy || isForLocks) && waited >= BusyPatience
		mayClose := activity < Busy || mayInterrupt
		// Programs that go on holding locks are likely to go on writing.
		keepsWriting := isForLocks && activity != Idle
		switch {
		case isOverdue || mayClose && isQuiet:
			if h.seal(r, keepsWriting, isOverdue) {
				return
			}
		case mayClose:
			h.setStage(r, closed)
		default:
			h.setStage(r, closing)
		}
		// Activity looks at every open file, so a long wait asks less often.
		_ = pause(ctx, max(activityPoll, waited/64), changed) // isOverdue looks at ctx
	}
}

// isQuiet reports whether r has stopped calls, and none is left under way. The caller holds h.mu.
func (h *Holder) isQuiet(r *recall) bool { return r.stage == closed && !h.isUsed(r.lost()) }

// seal reports false if a call has begun since r was found quiet, unless r can wait no longer.
func (h *Holder) seal(r *recall, keepsWriting, isOverdue bool) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !isOverdue && !h.isQuiet(r) {
		return false
	}
	r.stage = sealed
	if keepsWriting {
		h.makeException(r)
		h.changed.Raise()
	}
	return true
}

func (h *Holder) setStage(r *recall, next stage) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if r.stage != next {
		r.stage = next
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
	hasForgotten := h.released.forgottenEnd > h.releasedSent
	h.mu.Unlock()

	var hasUnsent, isDue bool
	unsent, inUse := around(r.wanted), around(r.wanted)
	note := func(path delegation.Path) {
		hasUnsent, isDue = true, isDue || unsent.isWanted(path)
		unsent.add(path)
	}
	h.config.Volume.InUse(inUse.add)
	err := h.config.Volume.Unsent(note)
	if hasUnsent {
		for _, path := range released {
			note(path)
		}
	}
	// The delegations cannot keep a path that has been forgotten, or more than mostKept.
	mayDropPaths := hasUnsent && (hasForgotten || len(unsent.paths)+len(inUse.paths) > mostKept/2)
	// The lease of a transaction keeps others out, and is released only after the log has been sent.
	isDue = isDue && activity != InTransaction || mayDropPaths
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
	for _, d := range r.of {
		switch {
		case r.isOwn:
			d.Scopes = nil
		case !slices.ContainsFunc(r.lost(), d.Blocks):
			continue
		case r.isException:
			d.Except = slices.Concat(d.Except, r.wanted)
		default:
			d.Delegation = d.Yield(r.lost(), inUse)
		}
		h.send(delegation.NodeMessage{Keep: new(d.Delegation)})
	}
	h.held = slices.DeleteFunc(h.held, func(d *held) bool { return len(d.Scopes) == 0 })
	h.recalls = slices.DeleteFunc(h.recalls, func(other *recall) bool { return other == r })
	h.losses.Add(1)
	h.changed.Raise()
}
