package hoard

import (
	"errors"
	"maps"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

const (
	// maxRetargets bounds how often one switch starts over for a later version. After
	// that it takes a directory that keeps changing as it finds it.
	maxRetargets = 8
	// maxTries is how often a file of the next version is tried before the switch is
	// made without it.
	maxTries = 3
)

// progress is what a Hoard remembers of the switch under way. cache.Switch has what
// must outlast a restart.
type progress struct {
	// isPlanned is set while the last attempt's wants are all that there is to wait for.
	isPlanned bool
	retargets int
	// vanished is when the next version was found to lack a hoarded path, or zero.
	// mayVanish is set once the grace for that is over.
	vanished  time.Time
	mayVanish bool
}

// clone returns a book that can be settled without changing b.
func (b *book) clone() *book {
	next := *b
	next.rules, next.isRebound = maps.Clone(b.rules), false
	for number, r := range b.rules {
		copied := *r
		next.rules[number] = &copied
	}
	return &next
}

// losesPath reports whether a path that leads somewhere now does not in next.
func (b *book) losesPath(next *book) bool {
	for number, r := range b.rules {
		if r.problem.Reason == "" && !r.isUnlisted && next.rules[number].problem.Reason == hoardspec.NoSuchPath {
			return true
		}
	}
	return false
}

// isHurried reports whether anyone waits for the switch, so that it must wait for no timer.
func (h *Hoard) isHurried() bool { return h.asked.Load() > 0 || h.Volume.Follower.IsHurried() }

// totals returns the cache's. The caller holds h.mu.
func (h *Hoard) totals() (totals cache.Totals, err error) {
	err = h.read(func(c *cache.Cache, _ *book) error {
		totals = c.Totals
		return nil
	})
	return totals, err
}

// trySwitch makes the pending switch if the cache has all of the next version, and
// otherwise makes wants of what it lacks.
func (w *walker) trySwitch() error {
	if err := w.endGrace(); err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for again := true; again && w.ctx.Err() == nil; {
		totals, err := w.totals()
		switch s := totals.Switch; {
		case err != nil:
			return err
		case !s.IsPending():
			w.progress = progress{}
			return nil
		case s.Target == 0 && !totals.CanTarget():
			return nil
		case s.Target != 0 && s.Missing > 0 && w.progress.isPlanned && !s.IsOvertaken:
			return nil
		}
		if again, err = w.attempt(false); err != nil {
			return err
		}
	}
	return nil
}

// endGrace allows the switch to a version that lacks a hoarded path, once that has lasted.
// A writer often takes two steps to replace a tree, and the link may fail between them.
func (w *walker) endGrace() error {
	w.mu.Lock()
	wait, isWaiting := w.graceLeft()
	w.mu.Unlock()
	if !isWaiting || wait > 0 {
		return nil
	}
	// Silence proves nothing. Only an answer shows that no second step has followed.
	if err := w.Uplink.Do(w.ctx, w.Volume.Follower.Check); err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.progress.mayVanish = true
	return nil
}

// graceLeft returns how long the switch still waits for a path to come back. The caller holds h.mu.
func (h *Hoard) graceLeft() (wait time.Duration, isWaiting bool) {
	p := h.progress
	return time.Until(p.vanished.Add(h.Grace)), !p.vanished.IsZero() && !p.mayVanish
}

// attempt tries the switch in a transaction, and commits if nothing is lacking or
// isForced is set. It reports whether to try again at once, for a later version. The
// caller holds h.mu, and the book has been read.
func (h *Hoard) attempt(isForced bool) (again bool, err error) {
	var (
		next                               = h.book.clone()
		plan                               cache.Plan
		isEarly, mustRetarget, isVanishing bool
	)
	isMade, err := h.Volume.Attempt(func(c *cache.Cache) bool {
		before, target := c.Totals.Switch, c.Totals.Switch.Target
		if target == 0 {
			isEarly, target = !c.Totals.CanTarget(), c.Totals.Stamp
		}
		if isEarly {
			return false
		}
		c.BeginSwitch(target)
		for c.Index(); !next.isSettled(c); c.Index() {
			next.markSome(c)
		}
		plan = c.Survey(h.Volume.Fetcher.MayReplace)
		mustRetarget = (before.IsOvertaken || plan.IsOvertaken) && target < c.Totals.Stamp && h.progress.retargets < maxRetargets
		isVanishing = h.book.losesPath(next) && h.Grace > 0 && !h.progress.mayVanish && !h.isHurried()
		if mustRetarget || isVanishing || !plan.IsReady && !isForced {
			return false
		}
		h.Volume.Fetcher.TakeShadows(c)
		c.EndSwitch()
		return true
	}, func(c *cache.Cache) {
		if isEarly || mustRetarget || isVanishing {
			c.DropTarget()
			return
		}
		c.Prepare(plan)
		if next.isRebound {
			c.Consult(next.consultedNames)
		}
	})
	switch p := &h.progress; {
	case err != nil || isEarly:
	case isMade:
		h.book, *p = next, progress{}
	case mustRetarget:
		p.retargets++
		return true, nil
	case !isVanishing:
		p.isPlanned, p.vanished = true, time.Time{}
	case p.vanished.IsZero():
		p.vanished = time.Now()
	}
	return false, err
}

// giveUp is for a walk that can fetch no more. Rather than stay stale for ever, it makes
// the switch without what is missing. It reports whether the walk has more to do.
func (w *walker) giveUp() (goesOn bool, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	var (
		totals               cache.Totals
		failed               []tree.ID
		mayArrive, isHistory bool
	)
	err = w.read(func(c *cache.Cache, _ *book) error {
		totals = c.Totals
		for id, f := range w.failures {
			if e := c.Entry(id); e != nil && e.IsUpcoming() {
				failed = append(failed, id)
				mayArrive = mayArrive || f.tries < maxTries
				// Vice may have dropped that version for a later one.
				isHistory = isHistory || errors.Is(f.err, content.ErrMissing) && totals.Switch.Latest > totals.Switch.Target
			}
		}
		return nil
	})
	mustRetarget := isHistory && w.progress.retargets < maxRetargets
	switch s := totals.Switch; {
	case err != nil:
		return false, err
	case s.Target == 0:
		return s.IsPending() && totals.CanTarget() && w.progress.vanished.IsZero(), nil
	case !w.Uplink.IsConnected(), mayArrive && !mustRetarget && !w.isHurried():
		return false, nil
	}
	for _, id := range failed {
		delete(w.failures, id) // a shadow stands for another version next time
	}
	if !mustRetarget {
		_, err = w.attempt(true)
		return true, err
	}
	w.progress.retargets++
	return true, w.write(func(c *cache.Cache, _ *book) error {
		c.DropTarget()
		return nil
	})
}
