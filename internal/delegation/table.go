package delegation

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/tree"
)

const (
	// forgetAfter is how long a session is kept once its stream has ended.
	forgetAfter = time.Minute
	// maxSessions bounds the sessions that go by one node's name.
	maxSessions = 64
)

// Holder identifies a session. It has the node's name, so no node can pose as another's session.
type Holder struct {
	Node    string
	Session tree.Session
}

// Outgoing is a message for a session's current stream. A Grant in it lacks Stamp and Locked.
type Outgoing struct {
	To Holder
	ViceMessage
}

// Table is one leader's record of one volume's delegations. It does no I/O and reads no
// clock. Its caller reports an event (Open, Receive, Break or Leave), and then calls Advance.
//
// No two sessions ever have delegations on record that conflict.
type Table struct {
	graceEnds time.Time
	sessions  []*session
	// waiting is in order of arrival.
	waiting    []*request
	contention contention
	outgoing   []Outgoing
}

type session struct {
	Holder
	attempt uint64
	allowed Rights
	held    []Delegation
	isOpen  bool
	// heard is the time of the last message, or of the stream's end.
	heard time.Time
}

// NewTable returns a table that takes claims, and lends nothing, until graceEnds.
func NewTable(graceEnds time.Time) *Table { return &Table{graceEnds: graceEnds} }

// IsEmpty reports whether the table has no session.
func (t *Table) IsEmpty() bool { return len(t.sessions) == 0 }

func (t *Table) find(holder Holder) *session {
	for _, s := range t.sessions {
		if s.Holder == holder {
			return s
		}
	}
	return nil
}

func (t *Table) send(to *session, m ViceMessage) {
	if to.isOpen {
		t.outgoing = append(t.outgoing, Outgoing{to.Holder, m})
	}
}

// Open begins a stream with a valid Hello, from a node that may have the allowed rights. If it
// succeeds, nothing more may be reported of the session's earlier stream.
func (t *Table) Open(now time.Time, hello Hello, allowed Rights) error {
	s, err := t.admit(Holder{hello.Node, hello.Session})
	if err != nil {
		return err
	}
	if hello.Attempt < s.attempt {
		return errors.New("the node has opened a later stream")
	}
	s.attempt, s.allowed, s.isOpen, s.heard = hello.Attempt, allowed, true, now
	recorded := s.held
	t.endRequests(s)
	t.takeAll(s)

	var (
		standing []Delegation
		refused  []uint64
		used     usage
	)
	for _, claim := range hello.Held {
		isRecorded := slices.ContainsFunc(recorded, func(d Delegation) bool { return d.ID == claim.ID && claim.isWithin(d) })
		stands := isRecorded || now.Before(t.graceEnds) && !t.conflicts(claim)
		switch {
		case len(claim.Scopes) == 0:
		case stands && s.mayHave(claim.Scopes) && used.with(claim).fits():
			standing, used = append(standing, claim), used.with(claim)
		default:
			refused = append(refused, claim.ID)
		}
	}
	t.send(s, ViceMessage{Welcome: &Welcome{Refused: refused}})
	t.lend(now, s, standing...)
	return nil
}

// admit returns the session of holder. A new one means that the node has restarted, so those of
// its sessions that have no stream will never have one again.
func (t *Table) admit(holder Holder) (*session, error) {
	if s := t.find(holder); s != nil {
		return s, nil
	}
	t.drop(func(s *session) bool { return s.Node == holder.Node && !s.isOpen })
	namesakes := 0
	for _, s := range t.sessions {
		if s.Node == holder.Node {
			namesakes++
		}
	}
	if namesakes >= maxSessions {
		return nil, fmt.Errorf("node %s has %d sessions with the volume, which is the limit", holder.Node, maxSessions)
	}
	s := &session{Holder: holder}
	t.sessions = append(t.sessions, s)
	return s, nil
}

// conflicts reports whether claim conflicts with any delegation on record.
func (t *Table) conflicts(claim Delegation) bool {
	return slices.ContainsFunc(t.sessions, func(s *session) bool { return slices.ContainsFunc(s.held, claim.conflicts) })
}

func (s *session) mayHave(scopes []Scope) bool {
	return !slices.ContainsFunc(scopes, func(scope Scope) bool { return !s.allowed.Has(scope.Rights) })
}

// Receive takes a valid message from a session's open stream. An error means that the node
// has broken the protocol.
func (t *Table) Receive(now time.Time, from Holder, m NodeMessage) error {
	s := t.find(from)
	s.heard = now
	switch {
	case m.Hello != nil:
		return errors.New("a stream has only one hello")
	case m.Request != nil:
		return t.enqueue(now, s, *m.Request)
	case m.Keep != nil:
		t.keep(s, *m.Keep)
	}
	return nil
}

// keep narrows a delegation. If the node wants to keep more than it has, or than the limits
// allow, it loses that delegation.
func (t *Table) keep(s *session, part Delegation) {
	i := slices.IndexFunc(s.held, func(d Delegation) bool { return d.ID == part.ID })
	if i < 0 {
		return
	}
	whole := s.held[i]
	s.held = slices.Delete(s.held, i, i+1)
	switch {
	case len(part.Scopes) == 0:
	case part.isWithin(whole) && t.usageOf(s).with(part).fits():
		s.held = slices.Insert(s.held, i, part)
	default:
		t.send(s, ViceMessage{Revoked: []uint64{part.ID}})
	}
	t.unblock(s)
}

// Break ends a session's open stream, and its requests. Its delegations are kept for its next Hello.
func (t *Table) Break(now time.Time, holder Holder) {
	s := t.find(holder)
	s.isOpen, s.heard = false, now
	t.endRequests(s)
}

// Leave ends a session, with all that it holds.
func (t *Table) Leave(holder Holder) {
	t.drop(func(s *session) bool { return s.Holder == holder })
}

func (t *Table) drop(isOver func(*session) bool) {
	t.sessions = slices.DeleteFunc(t.sessions, func(s *session) bool {
		if !isOver(s) {
			return false
		}
		t.endRequests(s)
		t.takeAll(s)
		return true
	})
}

func (t *Table) takeAll(s *session) {
	s.held = nil
	t.unblock(s)
}

// Advance does all that is due, and returns the messages to send. It must be called again
// at next, unless that is zero.
func (t *Table) Advance(now time.Time) (send []Outgoing, next time.Time) {
	t.drop(func(s *session) bool { return !s.isOpen && !now.Before(s.heard.Add(forgetAfter)) })
	t.revokeSilent(now)
	if !now.Before(t.graceEnds) {
		t.grantReady(now)
	}
	t.signWaiting(now)
	send, t.outgoing = t.outgoing, nil
	return send, t.nextDeadline(now)
}

func (t *Table) nextDeadline(now time.Time) (next time.Time) {
	consider := func(deadline time.Time) {
		if next.IsZero() || deadline.Before(next) {
			next = deadline
		}
	}
	for _, s := range t.sessions {
		if !s.isOpen {
			consider(s.heard.Add(forgetAfter))
		}
	}
	for _, r := range t.waiting {
		consider(r.signAt)
		for _, b := range r.blockers {
			consider(b.deadline())
		}
	}
	if len(t.waiting) > 0 && now.Before(t.graceEnds) {
		consider(t.graceEnds)
	}
	return next
}
