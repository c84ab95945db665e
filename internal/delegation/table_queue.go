package delegation

import (
	"fmt"
	"slices"
	"time"
)

// request is a Request that has not been granted. What it waits for is kept up to date as
// things change, so that an event does not compare every request with every delegation.
type request struct {
	Request
	asker *session
	// blockers are the other sessions whose delegations block it. Each has been sent a Recall.
	blockers []blocker
	// behind is the nearest earlier request of another session that conflicts with it, if any.
	behind *request
	// signAt is when the asker is next sent Waiting.
	signAt time.Time
}

type blocker struct {
	*session
	recalled time.Time
}

// deadline is when the session loses its delegations, unless it is heard from.
func (b blocker) deadline() time.Time {
	if b.isOpen && b.recalled.After(b.heard) {
		return b.recalled.Add(Silence)
	}
	return b.heard.Add(Silence)
}

func (s *session) blocks(wanted ...Scope) bool {
	return slices.ContainsFunc(s.held, func(d Delegation) bool { return d.blocksAny(wanted) })
}

func (t *Table) enqueue(now time.Time, s *session, asked Request) error {
	isHeld := slices.ContainsFunc(s.held, func(d Delegation) bool { return d.ID == asked.ID })
	isWaiting := slices.ContainsFunc(t.waiting, func(r *request) bool { return r.asker == s && r.ID == asked.ID })
	if isHeld || isWaiting {
		return fmt.Errorf("the number %d is in use", asked.ID)
	}
	if !s.mayHave(asked.Needs) || !t.usageOf(s).with(Delegation{Scopes: asked.Needs}).fits() {
		t.send(s, ViceMessage{Revoked: []uint64{asked.ID}})
		return nil
	}
	t.contention.note(now, s.Holder, asked.Needs)
	r := &request{Request: asked, asker: s, signAt: now}
	r.behind = r.lastConflict(t.waiting)
	t.waiting = append(t.waiting, r)
	for _, other := range t.sessions {
		if other != s && other.blocks(r.Needs...) {
			t.recall(now, other, r)
		}
	}
	return nil
}

func (r *request) lastConflict(earlier []*request) *request {
	for _, other := range slices.Backward(earlier) {
		if other.asker != r.asker && Conflict(other.Needs, r.Needs) {
			return other
		}
	}
	return nil
}

// dequeue removes the request at index i.
func (t *Table) dequeue(i int) {
	gone := t.waiting[i]
	t.waiting = slices.Delete(t.waiting, i, i+1)
	for j, r := range t.waiting {
		if r.behind == gone {
			r.behind = r.lastConflict(t.waiting[:j])
		}
	}
}

func (t *Table) endRequests(s *session) {
	for i, r := range slices.Backward(t.waiting) { // dequeue moves only the later ones
		if r.asker == s {
			t.dequeue(i)
		}
	}
}

func (t *Table) recall(now time.Time, s *session, r *request) {
	if !slices.ContainsFunc(r.blockers, func(b blocker) bool { return b.session == s }) {
		r.blockers = append(r.blockers, blocker{s, now})
	}
	t.send(s, ViceMessage{Recall: &Recall{Needs: r.Needs}})
}

// lend records delegations of which s has been told, and recalls those that others wait for.
func (t *Table) lend(now time.Time, s *session, lent ...Delegation) {
	s.held = append(s.held, lent...)
	for _, r := range t.waiting {
		if r.asker != s && slices.ContainsFunc(lent, func(d Delegation) bool { return d.blocksAny(r.Needs) }) {
			t.recall(now, s, r)
		}
	}
}

// unblock follows a loss of s's delegations, in whole or in part.
func (t *Table) unblock(s *session) {
	for _, r := range t.waiting {
		r.blockers = slices.DeleteFunc(r.blockers, func(b blocker) bool { return b.session == s && !s.blocks(r.Needs...) })
	}
}

func (t *Table) revokeSilent(now time.Time) {
	for _, r := range t.waiting {
		for _, b := range slices.Clone(r.blockers) {
			if now.Before(b.deadline()) {
				continue
			}
			lost := make([]uint64, len(b.held))
			for i, d := range b.held {
				lost[i] = d.ID
			}
			t.send(b.session, ViceMessage{Revoked: lost})
			t.takeAll(b.session)
		}
	}
}

func (t *Table) grantReady(now time.Time) {
	for i := 0; i < len(t.waiting); {
		r := t.waiting[i]
		if len(r.blockers) > 0 || r.behind != nil {
			i++
			continue
		}
		t.dequeue(i)
		lent := t.widen(now, r)
		t.send(r.asker, ViceMessage{Grant: &Grant{Delegation: lent}})
		t.lend(now, r.asker, lent)
	}
}

func (t *Table) signWaiting(now time.Time) {
	for _, r := range t.waiting {
		if now.Before(r.signAt) {
			continue
		}
		sign := &Waiting{ID: r.ID}
		switch {
		case now.Before(t.graceEnds):
		case len(r.blockers) > 0:
			sign.Node = r.blockers[0].Node
		default:
			sign.Node = r.behind.asker.Node
		}
		t.send(r.asker, ViceMessage{Waiting: sign})
		r.signAt = now.Add(SignEvery)
	}
}
