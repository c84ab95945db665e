package holder

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/notify"
)

// delay is the time that a message takes in either direction. The tests run on synctest's clock.
const delay = time.Millisecond

// versions stands for a volume's contents. Each write of a path raises its number.
type versions map[delegation.Path]int

// site is a Vice with the real table of delegations. Its lock also guards its nodes.
type site struct {
	protocol.Service
	t *testing.T

	mu        sync.Mutex
	table     *delegation.Table
	timer     *time.Timer
	streams   map[delegation.Holder]*connection
	committed versions
	leased    []tree.ID
	// requests counts those that Vice has heard, and messages all that it has.
	requests, messages int
}

// connection is one stream at Vice.
type connection struct {
	toNode chan delegation.ViceMessage
	reset  context.CancelFunc
}

func newSite(t *testing.T) *site {
	return &site{t: t, table: delegation.NewTable(time.Time{}), streams: map[delegation.Holder]*connection{}, committed: versions{}}
}

func (s *site) edit(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

// advance needs s.mu held.
func (s *site) advance() {
	send, next := s.table.Advance(time.Now())
	for _, m := range send {
		if m.Grant != nil {
			m.Grant.Locked = slices.Clone(s.leased)
		}
		s.streams[m.To].toNode <- m.ViceMessage
	}
	if s.timer != nil {
		s.timer.Stop()
	}
	if !next.IsZero() {
		s.timer = time.AfterFunc(time.Until(next), func() { s.edit(s.advance) })
	}
}

// resetStreams loses the messages that are on their way.
func (s *site) resetStreams() {
	s.edit(func() {
		for _, c := range s.streams {
			c.reset()
		}
	})
}

func (s *site) changeLeader() {
	s.edit(func() {
		for _, c := range s.streams {
			c.reset()
		}
		clear(s.streams)
		s.table = delegation.NewTable(time.Now().Add(delegation.Grace))
	})
}

// node is a Holder with its Uplink and its Volume.
type node struct {
	*Holder
	*site

	uplinkChanged notify.Signal
	isWeak        bool
	// silentSince is zero while the link works.
	silentSince  time.Time
	seen, unsent versions
	activity     Activity
	// sendTakes is how long the log takes to send.
	sendTakes time.Duration
	// steps lists the calls of LeaseLocks and Send.
	steps []string
	// onScan, unless nil, is called while a hand-over reads the log.
	onScan func()
}

func (s *site) node() *node {
	n := &node{site: s, seen: versions{}, unsent: versions{}, sendTakes: 2 * delay}
	n.Holder = New(Config{Node: "node", Uplink: uplink{n}, Volume: n, Logger: slog.New(slog.DiscardHandler)})
	var running sync.WaitGroup
	running.Go(func() { n.Run(s.t.Context()) })
	s.t.Cleanup(running.Wait)
	return n
}

func (n *node) begin(needs ...delegation.Scope) *Use {
	use, err := n.Begin(n.t.Context(), func() []delegation.Scope { return needs })
	if err != nil {
		n.t.Errorf("a call that needs %v fails: %v", needs, err)
	}
	return use
}

func toWrite(path delegation.Path) delegation.Scope {
	return delegation.Scope{Path: path, Rights: delegation.Write}
}

func toLock(path delegation.Path) delegation.Scope {
	return delegation.Scope{Path: path, Rights: delegation.Lock}
}

// change makes the next version of a path, and returns that.
func (n *node) change(path delegation.Path) (version int) {
	n.edit(func() {
		n.seen[path]++
		version = n.seen[path]
		n.unsent[path] = version
	})
	return version
}

// write is change within a call.
func (n *node) write(path delegation.Path) int {
	defer n.begin(toWrite(path)).End()
	return n.change(path)
}

func (n *node) read(path delegation.Path) (version int) {
	n.edit(func() { version = n.seen[path] })
	return version
}

func (n *node) Reconnected() {}

func (n *node) CatchUp(ctx context.Context, _ uint64) error {
	err := pause(ctx, 2*delay, nil)
	n.edit(func() {
		for path, version := range n.committed {
			n.seen[path] = max(n.seen[path], version)
		}
	})
	return err
}

func (n *node) Activity([]delegation.Scope) (activity Activity) {
	n.edit(func() { activity = n.activity })
	return activity
}

func (n *node) Unsent(visit func(delegation.Path)) error {
	var (
		unsent versions
		onScan func()
	)
	n.edit(func() { unsent, onScan = maps.Clone(n.unsent), n.onScan })
	for path := range unsent {
		visit(path)
	}
	if onScan != nil {
		onScan()
	}
	return nil
}

func (n *node) InUse(func(delegation.Path)) {}

func (n *node) Send(ctx context.Context, _ []delegation.Scope) error {
	var (
		sent  versions
		takes time.Duration
	)
	n.edit(func() { sent, takes, n.steps = maps.Clone(n.unsent), n.sendTakes, append(n.steps, "send") })
	if err := pause(ctx, takes, nil); err != nil {
		return err
	}
	n.edit(func() {
		for path, version := range sent {
			n.committed[path] = max(n.committed[path], version)
		}
		maps.DeleteFunc(n.unsent, func(path delegation.Path, version int) bool { return version == sent[path] })
	})
	return nil
}

func (n *node) LeaseLocks(context.Context, []delegation.Scope) error {
	n.edit(func() { n.steps = append(n.steps, "lease") })
	return nil
}

type uplink struct{ *node }

func (u uplink) IsStrong() (isStrong bool) {
	u.edit(func() { isStrong = !u.isWeak })
	return isStrong
}

func (u uplink) Changed() <-chan struct{} { return u.uplinkChanged.Next() }
func (u uplink) Poke()                    {}

func (u uplink) HasAnswered(since time.Time) (hasAnswered bool) {
	u.edit(func() { hasAnswered = u.silentSince.IsZero() || u.silentSince.After(since) })
	return hasAnswered
}

func (u uplink) Use(ctx context.Context, call func(context.Context, protocol.Service) error) error {
	return call(ctx, u)
}

// carry takes as long as a message does.
func (u uplink) carry(ctx context.Context) error {
	for {
		if err := pause(ctx, delay, nil); err != nil || u.HasAnswered(time.Now()) {
			return err
		}
	}
}

func (u uplink) Share(ctx context.Context, _ tree.ID, from <-chan delegation.NodeMessage, tell func(delegation.ViceMessage)) error {
	var telling sync.WaitGroup
	defer telling.Wait()
	ctx, reset := context.WithCancel(ctx)
	defer reset()
	c := &connection{toNode: make(chan delegation.ViceMessage, 1<<12), reset: reset}
	telling.Go(func() {
		for u.carry(ctx) == nil {
			select {
			case m := <-c.toNode:
				if u.carry(ctx) == nil {
					tell(m)
				}
			case <-ctx.Done():
			}
		}
	})
	holder := delegation.Holder{Node: u.config.Node, Session: u.session}
	end := func(how func()) {
		u.edit(func() {
			if u.streams[holder] == c {
				how()
				delete(u.streams, holder)
				u.advance()
			}
		})
	}
	defer end(func() { u.table.Break(time.Now(), holder) })
	for {
		select {
		case m, isOpen := <-from:
			if u.carry(ctx) != nil {
				return protocol.ErrUnavailable
			}
			if !isOpen {
				end(func() { u.table.Leave(holder) })
				return nil
			}
			u.edit(func() { u.receive(holder, c, m) })
		case <-ctx.Done():
			return protocol.ErrUnavailable
		}
	}
}

// receive needs s.mu held.
func (s *site) receive(from delegation.Holder, c *connection, m delegation.NodeMessage) {
	err := m.Validate()
	switch {
	case err != nil:
	case m.Hello != nil:
		s.streams[from] = c
		err = s.table.Open(time.Now(), *m.Hello, delegation.All)
	case s.streams[from] == c:
		err = s.table.Receive(time.Now(), from, m)
	}
	if err != nil {
		s.t.Errorf("Vice refuses %+v: %v", m, err)
	}
	s.messages++
	if m.Request != nil {
		s.requests++
	}
	s.advance()
}
