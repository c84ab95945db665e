package verify

import (
	"github.com/kubecoda/kubecoda/internal/coherence"
)

// model is one protocol, and what may happen to it.
type model struct {
	callback coherence.Callback
	// commits and failures bound a run.
	commits, failures uint8
	// fills lets the first client start without the file, and evict it. The second only writes.
	fills bool
}

// state is the whole system. Stamps are small, so they are bytes.
type state struct {
	// stamp is the volume's. Bit n of writes is set if commit n wrote the file;
	// the other commits wrote files that nobody here caches.
	stamp, writes uint8
	failures      uint8
	evicted       bool
	clients       [2]client
}

// version returns the file's version as of a stamp.
func (s state) version(stamp uint8) uint8 {
	for s.writes&(1<<stamp) == 0 {
		stamp--
	}
	return stamp
}

type connection uint8

const (
	down connection = iota
	up
	// silent has failed, and the client has yet to notice.
	silent
)

// call is a request or its answer on the way.
type call struct {
	asked, answered bool
	// For the answer, stamp is the server's and version the file's.
	since, stamp, version uint8
}

type client struct {
	belief coherence.Belief
	// meta and data are the versions of the file's metadata and contents in the cache, or 0.
	meta, data uint8

	link connection
	// applied is the stamp of the member that the client uses, which may lag.
	applied uint8
	// promised is set while that member keeps promise, which covers the file if covers is.
	promised, covers bool
	promise          coherence.Promise
	notices          [2]coherence.Notice
	queued           uint8

	validation, changes, listing, contents call

	// These only watch AFS-1. opened is the file's version when a program began
	// to open it, and vouched the one that the server has since called current.
	opened, vouched uint8
}

func (m model) start() state {
	cached := client{belief: coherence.Belief{Stamp: 1}, meta: 1, data: 1}
	s := state{stamp: 1, writes: 1 << 1, clients: [2]client{cached, cached}}
	if m.fills {
		s.clients[0].meta, s.clients[0].data = 0, 0
	}
	return s
}

// believesValid is the paper's "client believes valid".
func (c client) believesValid() bool { return c.belief.IsValid() && c.data != 0 && c.data == c.meta }

// serverBelievesValid is the paper's "server believes valid": with callbacks until
// the file changes or the callback ends, and in AFS-1 for the run that it answered.
func (m model) serverBelievesValid(s state, c client) bool {
	if m.callback == coherence.NoCallback {
		return c.data != 0 && c.data >= c.vouched && c.vouched != 0
	}
	return c.promised && c.data == s.version(s.stamp)
}

// mover makes the steps of one client and of the member that it uses.
type mover struct {
	model
	from  state
	who   int
	steps []step[state]
}

func (m model) steps(s state) []step[state] {
	all := &mover{model: m, from: s}
	for all.who = range s.clients {
		all.commit()
		if m.fills && all.who == 1 {
			break
		}
		all.connection()
		all.messages()
		all.changes()
		all.fill()
	}
	return all.steps
}

const fair, chance = true, false

// move adds a step, if it is possible.
func (m *mover) move(possible, isFair bool, label string, change func(*state, *client)) {
	if possible {
		to := m.from
		change(&to, &to.clients[m.who])
		m.steps = append(m.steps, step[state]{m.who, label, isFair, to})
	}
}

// commit lets the second client write the file, and the first some other.
func (m *mover) commit() {
	m.move(m.from.stamp <= m.commits, chance, [...]string{"commits another file", "commits the file"}[m.who], func(s *state, _ *client) {
		s.stamp++
		s.writes |= uint8(m.who) << s.stamp
	})
}

func (m *mover) connection() {
	c := m.from.clients[m.who]
	m.move(c.link == down, fair, "connects to a member", func(s *state, c *client) {
		// The member may lag, but waits until it has all that the client has seen.
		c.link, c.applied = up, uint8(max(c.belief.Stamp, c.belief.Heard))
		m.subscribe(s, c)
	})
	m.move(c.link == up && c.applied < m.from.stamp, fair, "has its member apply a commit", func(_ *state, c *client) { c.applied++ })
	m.move(c.link == up && m.from.failures < m.failures, chance, "loses its link or its member", func(s *state, c *client) {
		s.failures++
		*c = client{belief: c.belief, meta: c.meta, data: c.data, link: silent, opened: c.opened, vouched: c.vouched}
	})
	m.move(c.link == silent, fair, "notices the failure", func(_ *state, c *client) {
		c.belief.Suspect()
		c.link, c.opened, c.vouched = down, 0, 0
	})
	m.move(c.link == up && c.belief.Outgrown, fair, "asks for callbacks anew", m.subscribe)
}

func (m *mover) subscribe(_ *state, c *client) {
	if m.callback == coherence.NoCallback {
		return
	}
	files := m.callback == coherence.FileCallbacks
	c.belief.Subscribe(files)
	c.promised, c.covers, c.promise = true, !files || c.meta != 0, coherence.NewPromise(0)
	if c.notices, c.queued = [2]coherence.Notice{}, 0; files {
		c.promise = coherence.NewPromise(c.belief.Stamp)
	}
}

// examine returns c after its member has looked for something to tell it.
func (m model) examine(s state, c client) client {
	concerned := m.callback != coherence.FileCallbacks || c.covers && uint64(s.version(c.applied)) > c.promise.Examined
	if notice, send := c.promise.Examine(uint64(c.applied), concerned); send {
		c.enqueue(notice)
	}
	return c
}

func (c *client) enqueue(notice coherence.Notice) {
	c.notices[c.queued] = notice
	c.queued++
}

func (c *client) hear() {
	c.belief.Hear(c.notices[0])
	c.notices, c.queued = [2]coherence.Notice{c.notices[1]}, c.queued-1
}

func (m *mover) messages() {
	c := m.from.clients[m.who]
	if c.promised && int(c.queued) < len(c.notices) {
		examined := m.examine(m.from, c)
		m.move(examined != c, fair, "has its callback examined", func(_ *state, c *client) { *c = examined })
		if notice, send := c.promise.Report(); send {
			m.move(true, fair, "is sent a report", func(_ *state, to *client) {
				to.promise = c.promise
				to.enqueue(notice)
			})
		}
	}
	c = m.from.clients[m.who]
	m.move(c.queued > 0, fair, "hears a notice", func(_ *state, c *client) { c.hear() })

	// AFS-1 has a run for each open, and nothing is believed outside one.
	m.move(m.callback == coherence.NoCallback && c.link == up && !c.validation.asked, chance, "opens the file", func(s *state, c *client) {
		c.belief.Suspect()
		c.validation, c.opened, c.vouched = call{asked: true}, s.version(s.stamp), 0
	})
	m.move(c.validation.asked && !c.validation.answered && c.applied == m.from.stamp, fair, "has its validation answered", func(s *state, c *client) {
		c.validation.answered, c.validation.stamp, c.vouched = true, s.stamp, s.version(s.stamp)
	})
	m.move(c.validation.answered, fair, "gets the validation", func(_ *state, c *client) {
		c.belief.Hear(coherence.Notice{Stamp: uint64(c.validation.stamp)})
		c.validation = call{}
	})
}

// answer has the member answer a call, from a state no older than the client has seen.
func (m *mover) answer(label string, pick func(*client) *call) {
	c := m.from.clients[m.who]
	pending := *pick(&c)
	m.move(pending.asked && !pending.answered, fair, "has "+label+" answered", func(s *state, c *client) {
		*pick(c) = call{asked: true, answered: true, since: pending.since, stamp: c.applied, version: s.version(c.applied)}
	})
}

func (m *mover) changes() {
	c := m.from.clients[m.who]
	m.move(c.link == up && c.belief.IsBehind() && !c.changes.asked, fair, "asks for changes", func(_ *state, c *client) {
		c.changes = call{asked: true, since: uint8(c.belief.Stamp)}
	})
	m.answer("changes", func(c *client) *call { return &c.changes })
	m.move(c.changes.answered, fair, "learns the changes", func(_ *state, c *client) {
		if page := c.changes; page.version > page.since && c.meta != 0 && coherence.Supersedes(uint64(page.version), uint64(c.meta)) {
			c.meta = page.version
		}
		c.belief.Learn(uint64(c.changes.since), uint64(c.changes.stamp))
		c.changes = call{}
	})
}

// fill caches the file in two steps: its metadata, then the contents that those name.
func (m *mover) fill() {
	c := m.from.clients[m.who]
	m.move(c.link == up && c.meta == 0 && !c.listing.asked, chance, "asks for the metadata", func(_ *state, c *client) { c.listing.asked = true })
	m.answer("metadata", func(c *client) *call { return &c.listing })
	m.move(c.listing.answered, fair, "installs the metadata", func(_ *state, c *client) {
		c.meta = c.listing.version
		c.belief.Fill(uint64(c.listing.stamp))
		c.belief.Grow()
		c.listing = call{}
	})
	m.move(c.link == up && c.meta != 0 && c.data != c.meta && !c.contents.asked, fair, "asks for the contents", func(_ *state, c *client) {
		c.contents = call{asked: true, version: c.meta}
	})
	m.move(c.contents.asked, fair, "installs the contents", func(_ *state, c *client) { c.data, c.contents = c.contents.version, call{} })
	m.move(m.fills && !m.from.evicted && c.meta != 0, chance, "evicts the file", func(s *state, c *client) {
		s.evicted, c.meta, c.data = true, 0, 0
	})
}

// afterDelay returns c when the bound on transmission delay has passed, and the
// client has done nothing but listen: failures are noticed, and notices heard.
func (m model) afterDelay(s state, c client) client {
	if c.link == silent {
		c.belief.Suspect()
	}
	for c.queued > 0 {
		c.hear()
	}
	if c.applied = s.stamp; c.promised {
		if c = m.examine(s, c); c.queued > 0 {
			c.hear()
		}
	}
	return c
}
