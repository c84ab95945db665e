package delegation

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// crowd is a table and nodes that do random things. Messages arrive at once; `make verify` delays them.
type crowd struct {
	t      *testing.T
	random *rand.Rand
	table  *Table
	now    time.Time
	nodes  map[Holder]*crowdNode
	lastID uint64
}

type crowdNode struct {
	held    []Delegation
	asked   map[uint64][]Scope
	recalls [][]Scope
}

var (
	crowdPaths   = []Path{"", "/a", "/a/a", "/a/a/a", "/a/a/b", "/a/b", "/ab", "/b", "/b/a", "/b/b"}
	crowdRights  = []Rights{Append, Write, ShareLock, Lock, All, Append | ShareLock}
	crowdHolders = []Holder{holderOf("a"), holderOf("b"), holderOf("c"), holderOf("d")}
)

func pickOne[T any](c *crowd, from []T) T { return from[c.random.IntN(len(from))] }

func (c *crowd) must(err error) {
	if err != nil {
		c.t.Fatal(err)
	}
}

func (c *crowd) hello(holder Holder) {
	n := c.nodes[holder]
	n.asked, n.recalls = map[uint64][]Scope{}, nil
	c.must(c.table.Open(c.now, Hello{Node: holder.Node, Session: holder.Session, Held: slices.Clone(n.held)}, All))
}

func (c *crowd) ask(holder Holder) {
	needs := make([]Scope, 1+c.random.IntN(2))
	for i := range needs {
		needs[i] = Scope{pickOne(c, crowdPaths), pickOne(c, crowdRights)}
	}
	c.lastID++
	c.nodes[holder].asked[c.lastID] = needs
	c.must(c.table.Receive(c.now, holder, NodeMessage{Request: &Request{ID: c.lastID, Needs: needs}}))
}

func (c *crowd) yield(holder Holder) {
	n := c.nodes[holder]
	inUse := []Path{pickOne(c, crowdPaths), pickOne(c, crowdPaths)}
	for i, d := range n.held {
		n.held[i] = d.Yield(slices.Concat(n.recalls...), inUse)
		c.must(c.table.Receive(c.now, holder, NodeMessage{Keep: new(n.held[i])}))
	}
	n.held = slices.DeleteFunc(n.held, func(d Delegation) bool { return len(d.Scopes) == 0 })
	n.recalls = nil
}

// deliver hands out the table's messages. Only the passing of time can excuse a revocation.
func (c *crowd) deliver(mayRevoke bool) {
	send, _ := c.table.Advance(c.now)
	for _, m := range send {
		c.must(m.Validate())
		n := c.nodes[m.To]
		switch {
		case m.Welcome != nil && len(m.Welcome.Refused) > 0, m.Revoked != nil && !mayRevoke:
			c.t.Fatalf("%s, for no reason", formatOutgoing(m))
		case m.Grant != nil:
			if !m.Grant.coversAll(n.asked[m.Grant.ID]) {
				c.t.Fatalf("%s, having asked for%s", formatOutgoing(m), formatScopes(n.asked[m.Grant.ID]))
			}
			n.held = append(n.held, m.Grant.Delegation)
			delete(n.asked, m.Grant.ID)
		case m.Recall != nil:
			n.recalls = append(n.recalls, m.Recall.Needs)
		case m.Revoked != nil:
			n.held = slices.DeleteFunc(n.held, func(d Delegation) bool { return slices.Contains(m.Revoked, d.ID) })
		}
	}
}

func (c *crowd) checkExclusion() {
	var covered []Scope
	for holder, n := range c.nodes {
		var own []Scope
		for _, path := range crowdPaths {
			for _, rights := range []Rights{Append, Write, ShareLock, Lock} {
				if slices.ContainsFunc(n.held, func(d Delegation) bool { return d.Covers(Scope{path, rights}) }) {
					own = append(own, Scope{path, rights})
				}
			}
		}
		if Conflict(covered, own) {
			c.t.Fatalf("%s has%s while others have%s", holder.Node, formatScopes(own), formatScopes(covered))
		}
		covered = append(covered, own...)
	}
}

func (c *crowd) step() {
	holder, hasTimePassed := pickOne(c, crowdHolders), false
	switch roll := c.random.IntN(100); {
	case roll < 30:
		c.ask(holder)
	case roll < 88:
		c.yield(holder)
	case roll < 95:
		c.now, hasTimePassed = c.now.Add(time.Duration(c.random.Int64N(int64(Silence)))), true
	case roll < 98:
		c.table.Break(c.now, holder)
		c.hello(holder)
	default:
		c.table = NewTable(c.now.Add(Grace))
		for _, holder := range crowdHolders {
			c.hello(holder)
		}
	}
	c.deliver(hasTimePassed)
	c.checkExclusion()
}

func TestNoTwoSessionsCoverConflictingScopes(t *testing.T) {
	for seed := range uint64(100) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			c := &crowd{t: t, random: rand.New(rand.NewPCG(seed, 0)), table: NewTable(time.Time{}), now: time.Unix(1e9, 0), nodes: map[Holder]*crowdNode{}}
			for _, holder := range crowdHolders {
				c.nodes[holder] = &crowdNode{}
				c.hello(holder)
			}
			for range 300 {
				c.step()
			}

			// If every node answers its recalls, each round grants at least one request.
			c.now = c.now.Add(Grace)
			c.deliver(true)
			for range len(c.table.waiting) {
				for _, holder := range crowdHolders {
					c.yield(holder)
					c.deliver(false)
				}
			}
			for holder, n := range c.nodes {
				if len(n.asked) > 0 {
					t.Errorf("%s still waits for %v", holder.Node, n.asked)
				}
			}
		})
	}
}
