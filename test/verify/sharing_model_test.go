package verify

import (
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/kubecoda/kubecoda/internal/delegation"
)

// sharingModel is nodes that ask one leader for delegations, and what may happen to them.
type sharingModel struct {
	// programs has what each node needs, in order. The nth request of a node has the ID n.
	programs [][]delegation.Scope
	failures uint8

	tables   tables
	fromVice numbered[delegation.ViceMessage]
	holdings numbered[[]delegation.Delegation]
}

// sharingState is the whole system. Runes are the numbers that the model has given to values.
type sharingState struct {
	table    rune
	failures uint8
	// hasStalled is set once a node has been silent, or its messages late, for longer than Silence.
	hasStalled bool
	nodes      [3]sharer
}

type sharer struct {
	held rune
	// lapsed has a bit for the ID of each delegation with which the node counts as cut off:
	// Vice has taken it back, or the node has been without a stream for Silence.
	lapsed uint8
	// done counts the needs that have been met. isWaiting is set if the node has asked for the next.
	done      uint8
	isWaiting bool
	isSilent  bool

	// hasStream is the node's view, and atVice the leader's.
	hasStream bool
	atVice    streamState
	attempt   uint8
	// The messages that are on their way. lateHello is from a stream that has broken.
	toVice, toNode, lateHello queue
}

type streamState uint8

const (
	closed streamState = iota
	current
	// stale is open at the leader, though the node has left it.
	stale
)

// queue is a string so that it can be compared.
type queue string

func (q *queue) push(message rune) { *q += queue(message) }

func (q *queue) pop() rune {
	message, size := utf8.DecodeRuneInString(string(*q))
	*q = (*q)[size:]
	return message
}

func (m *sharingModel) start() sharingState {
	m.tables.outcomes = map[tableMove]tableOutcome{}
	m.holdings.number(nil) // so that the zero sharer holds nothing
	s := sharingState{table: m.tables.empty(0)}
	for who := range m.programs {
		m.connect(&s, who)
		m.deliver(&s, who)
		m.hear(&s, who)
	}
	return s
}

func (m *sharingModel) steps(from sharingState) (steps []step[sharingState]) {
	add := func(who int, possible, isFair bool, label string, change func(*sharingState, int)) {
		if possible {
			to := from
			change(&to, who)
			steps = append(steps, step[sharingState]{who, label, isFair, to})
		}
	}
	fail := func(who int, possible bool, label string, change func(*sharingState, int)) {
		add(who, possible && from.failures < m.failures, chance, label, func(s *sharingState, who int) {
			s.failures++
			change(s, who)
		})
	}
	for who, program := range m.programs {
		n := from.nodes[who]
		isUp := n.hasStream && !n.isSilent
		add(who, isUp && !n.isWaiting && int(n.done) < len(program), chance, "has its next need", m.need)
		add(who, isUp && n.toNode != "", fair, "hears a message", m.hear)
		add(who, !n.hasStream && !n.isSilent, fair, "opens a stream", m.connect)
		add(who, n.toVice != "", fair, "has a message reach Vice", m.deliver)
		add(who, n.lateHello != "", fair, "has the hello of a broken stream reach Vice", m.deliverLateHello)
		add(who, n.atVice == stale, fair, "has Vice notice the broken stream", func(s *sharingState, who int) {
			s.nodes[who].atVice = closed
			m.happen(s, tableEvent{kind: seesBreak, node: who})
		})
		fail(who, isUp, "loses its stream", m.breakStream)
		fail(who, !n.isSilent, "falls silent", func(s *sharingState, who int) { s.hasStalled, s.nodes[who].isSilent = true, true })
	}
	fail(-1, true, "changes its leader", m.changeLeader)

	// Time passes by itself only when nothing else does. Otherwise something is late, which is a failure.
	isAwaited := !m.isServed(from)
	if slices.ContainsFunc(steps, func(s step[sharingState]) bool { return s.fair }) {
		fail(-1, isAwaited, "waits in vain for messages that are late", func(s *sharingState, _ int) {
			s.hasStalled = true
			m.wait(s, -1)
		})
	} else {
		add(-1, isAwaited, fair, "waits", m.wait)
	}
	return steps
}

func (m *sharingModel) send(n *sharer, message delegation.NodeMessage) {
	n.toVice.push(m.tables.fromNodes.number(message))
}

func (m *sharingModel) ask(n *sharer, who int) {
	m.send(n, delegation.NodeMessage{Request: &delegation.Request{ID: uint64(n.done), Needs: m.programs[who][n.done : n.done+1]}})
}

func (m *sharingModel) need(s *sharingState, who int) {
	n := &s.nodes[who]
	if slices.ContainsFunc(m.holdings.values[n.held], func(d delegation.Delegation) bool { return d.Covers(m.programs[who][n.done]) }) {
		n.done++
		return
	}
	n.isWaiting = true
	m.ask(n, who)
}

func (m *sharingModel) connect(s *sharingState, who int) {
	n, holder := &s.nodes[who], holderOf(who)
	n.hasStream = true
	n.attempt++
	m.send(n, delegation.NodeMessage{Hello: &delegation.Hello{Node: holder.Node, Session: holder.Session, Attempt: uint64(n.attempt), Held: m.holdings.values[n.held]}})
	if n.isWaiting {
		m.ask(n, who)
	}
}

func (m *sharingModel) hear(s *sharingState, who int) {
	n := &s.nodes[who]
	message := m.fromVice.values[n.toNode.pop()]
	held := slices.Clone(m.holdings.values[n.held])
	switch {
	case message.Grant != nil:
		held = append(held, message.Grant.Delegation)
		n.done, n.isWaiting = n.done+1, false
	case message.Recall != nil:
		var inUse []delegation.Path
		for _, need := range m.programs[who][:n.done] {
			inUse = append(inUse, need.Path)
		}
		for i, d := range held {
			if slices.ContainsFunc(message.Recall.Needs, d.Blocks) {
				held[i] = d.Yield(message.Recall.Needs, inUse)
				m.send(n, delegation.NodeMessage{Keep: new(held[i])})
			}
		}
	}
	n.held = m.holdings.number(slices.DeleteFunc(held, func(d delegation.Delegation) bool {
		return len(d.Scopes) == 0 || slices.Contains(takenBy(message), d.ID)
	}))
}

// takenBy returns the delegations that a message takes from its node.
func takenBy(message delegation.ViceMessage) []uint64 {
	if message.Welcome != nil {
		return message.Welcome.Refused
	}
	return message.Revoked
}

func (m *sharingModel) deliver(s *sharingState, who int) {
	n := &s.nodes[who]
	n.atVice = current
	if m.happen(s, tableEvent{receives, who, n.toVice.pop()}).isRefused {
		panic(fmt.Sprint("the table has refused a message of client ", who+1))
	}
}

// deliverLateHello ends the node's present stream, unless the table refuses the hello.
func (m *sharingModel) deliverLateHello(s *sharingState, who int) {
	n := &s.nodes[who]
	event := tableEvent{receives, who, n.lateHello.pop()}
	if m.tables.after(s.table, event).isRefused {
		return
	}
	if n.atVice == current {
		m.breakStream(s, who)
	}
	n.atVice = stale
	m.happen(s, event)
}

func (m *sharingModel) breakStream(s *sharingState, who int) {
	n := &s.nodes[who]
	if n.atVice == current {
		n.atVice = stale
	} else if n.toVice != "" {
		n.lateHello.push(n.toVice.pop())
	}
	n.hasStream, n.toVice, n.toNode = false, "", ""
}

func (m *sharingModel) changeLeader(s *sharingState, _ int) {
	s.table = m.tables.empty(delegation.Grace)
	for who := range m.programs {
		m.breakStream(s, who)
		s.nodes[who].atVice = closed
	}
}

func (m *sharingModel) wait(s *sharingState, _ int) {
	for who := range m.programs {
		if n := &s.nodes[who]; n.atVice != current {
			for _, d := range m.holdings.values[n.held] {
				n.lapsed |= 1 << d.ID
			}
		}
	}
	m.happen(s, tableEvent{kind: waits})
}

// happen tells the table of an event, and sends what it says. Waiting changes nothing at a node, so it is left out.
func (m *sharingModel) happen(s *sharingState, event tableEvent) tableOutcome {
	outcome := m.tables.after(s.table, event)
	s.table = outcome.to
	for _, out := range outcome.sent {
		n := &s.nodes[nodeOf(out.To)]
		for _, id := range takenBy(out.ViceMessage) {
			n.lapsed |= 1 << id
		}
		if n.atVice == current && !n.isSilent && out.Waiting == nil {
			n.toNode.push(m.fromVice.number(out.ViceMessage))
		}
	}
	return outcome
}
