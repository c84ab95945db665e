package vice

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// sharer is a node's end of a stream of delegations.
type sharer struct {
	t     testing.TB
	hello delegation.Hello
	to    chan delegation.NodeMessage
	heard chan delegation.ViceMessage
	ended chan error
	// cut ends the stream without a goodbye.
	cut context.CancelFunc
}

func helloOf(node string) delegation.Hello {
	return delegation.Hello{Node: node, Session: tree.NewMint().Next().Session()}
}

func (m *member) share(v protocol.Volume, hello delegation.Hello) *sharer {
	ctx, cut := context.WithCancel(m.t.Context())
	s := &sharer{
		t: m.t, hello: hello, cut: cut,
		to: make(chan delegation.NodeMessage, 16), heard: make(chan delegation.ViceMessage, 1024), ended: make(chan error, 1),
	}
	s.to <- delegation.NodeMessage{Hello: &hello}
	client := m.Client
	go func() { s.ended <- client.Share(ctx, v.ID, s.to, func(m delegation.ViceMessage) { s.heard <- m }) }()
	return s
}

func (s *sharer) ask(id uint64, rights delegation.Rights, path delegation.Path) *sharer {
	s.to <- delegation.NodeMessage{Request: &delegation.Request{ID: id, Needs: []delegation.Scope{{Path: path, Rights: rights}}}}
	return s
}

// await returns the next message that is wanted.
func (s *sharer) await(what string, isWanted func(delegation.ViceMessage) bool) delegation.ViceMessage {
	s.t.Helper()
	for deadline := time.After(time.Minute); ; {
		select {
		case m := <-s.heard:
			if isWanted(m) {
				return m
			}
		case err := <-s.ended:
			s.t.Fatalf("the stream of %s ended before %s: %v", s.hello.Node, what, err)
		case <-deadline:
			s.t.Fatalf("%s did not get %s", s.hello.Node, what)
		}
	}
}

func (s *sharer) grant() *delegation.Grant {
	s.t.Helper()
	return s.await("a grant", func(m delegation.ViceMessage) bool { return m.Grant != nil }).Grant
}

func (s *sharer) recall() []delegation.Scope {
	s.t.Helper()
	return s.await("a recall", func(m delegation.ViceMessage) bool { return m.Recall != nil }).Recall.Needs
}

// answer returns the first message about a request.
func (s *sharer) answer() delegation.ViceMessage {
	s.t.Helper()
	return s.await("an answer", func(m delegation.ViceMessage) bool { return m.Welcome == nil })
}

func (s *sharer) wantEnd(want error) {
	s.t.Helper()
	select {
	case err := <-s.ended:
		if !errors.Is(err, want) {
			s.t.Fatalf("the stream of %s ended with %v; want %v", s.hello.Node, err, want)
		}
	case <-time.After(time.Minute):
		s.t.Fatalf("the stream of %s did not end", s.hello.Node)
	}
}

func TestDelegationsOutlastTheLeader(t *testing.T) {
	t.Parallel()
	leader, followers := newGroup(t, 3).start().settle()
	v := leader.create("v", protocol.Settings{})
	a := followers[0].share(v, helloOf("a")).ask(1, delegation.Write, "/a/f")
	first := a.answer().Grant
	if first == nil || !first.Covers(delegation.Scope{Rights: delegation.All}) {
		t.Fatalf("the first writer of a new volume should get all of it at once, and got %+v", first)
	}

	// The next holder learns of all that the first one did before it yielded.
	v = followers[0].write("v", files{"f": "one"})
	file := leader.root(v)["f"].ID
	must(followers[0].Lease(t.Context(), v.ID, protocol.Lease{File: file, Request: tree.NewMint().Next(), Locks: []protocol.Lock{{}}}))(t)
	b := leader.share(v, helloOf("b")).ask(1, delegation.Write, "/b/f")
	if waiting := b.answer().Waiting; waiting == nil || waiting.Node != "a" {
		t.Fatalf("b should wait for a: %+v", waiting)
	}
	kept := first.Yield(a.recall(), []delegation.Path{"/a/f"})
	a.to <- delegation.NodeMessage{Keep: &kept}
	if second := b.grant(); second.Stamp < v.Stamp || !slices.Equal(second.Locked, []tree.ID{file}) {
		t.Fatalf("the grant %+v lacks the stamp %d or the locked file", second, v.Stamp)
	}

	check(t, leader.HandOver(t.Context(), followers[1].config.ID))
	a.wantEnd(protocol.ErrUnavailable)
	b.wantEnd(protocol.ErrUnavailable)
	a.hello.Held = []delegation.Delegation{kept}
	c := followers[1].share(v, helloOf("c")).ask(1, delegation.Write, "/a/f")
	if waiting := c.answer().Waiting; waiting == nil || waiting.Node != "" {
		t.Fatalf("c should wait for the grace period: %+v", waiting)
	}
	a = leader.share(v, a.hello)
	a.recall()
	close(a.to)
	a.wantEnd(nil)
	c.grant()

	// b has missed the grace period.
	b.hello.Held = []delegation.Delegation{{ID: 1, Scopes: []delegation.Scope{{Path: "/b", Rights: delegation.All}}}}
	welcome := leader.share(v, b.hello).await("a welcome", func(m delegation.ViceMessage) bool { return m.Welcome != nil }).Welcome
	if !slices.Equal(welcome.Refused, []uint64{1}) {
		t.Errorf("a late claim should be refused: %+v", welcome)
	}
}

func TestStreamsOfDelegations(t *testing.T) {
	t.Parallel()
	m := newMember(t, "a").start()

	t.Run("a broken stream is no goodbye", func(t *testing.T) {
		v := m.create("broken", protocol.Settings{})
		a := m.share(v, helloOf("a")).ask(1, delegation.Write, "/f")
		a.grant()
		cutAt := time.Now()
		a.cut()
		m.share(v, helloOf("b")).ask(1, delegation.Write, "/f").grant()
		if waited := time.Since(cutAt); waited < delegation.Silence {
			t.Errorf("the delegation was taken after only %v", waited)
		}
	})
	t.Run("a later stream ends the earlier one", func(*testing.T) {
		v := m.create("replaced", protocol.Settings{})
		a := m.share(v, helloOf("a")).ask(1, delegation.Write, "/f")
		a.grant()
		m.share(v, a.hello).ask(2, delegation.Write, "/f").grant()
		a.wantEnd(protocol.ErrUnavailable)
	})
	t.Run("idle streams hold up no other call", func(*testing.T) {
		v := m.create("idle", protocol.Settings{})
		for range 16 {
			m.share(v, helloOf("a")).ask(1, delegation.ShareLock, "/f").grant()
		}
		m.volume("idle")
	})
	t.Run("bad input ends the stream", func(*testing.T) {
		v := m.create("bad", protocol.Settings{})
		m.share(v, helloOf("")).wantEnd(protocol.ErrInvalid)
		m.share(v, helloOf("a")).ask(1, delegation.Write, "f").wantEnd(protocol.ErrInvalid)
		m.share(v, helloOf("a")).ask(1, delegation.Append, "/f").ask(1, delegation.Append, "/g").wantEnd(protocol.ErrInvalid)
		m.share(protocol.Volume{ID: tree.NewMint().Next()}, helloOf("a")).wantEnd(protocol.ErrNoVolume)
	})
	t.Run("a stream ends with its volume", func(t *testing.T) {
		a := m.share(m.create("deleted", protocol.Settings{}), helloOf("a")).ask(1, delegation.Write, "/f")
		a.grant()
		check(t, m.DeleteVolume(t.Context(), "deleted"))
		a.wantEnd(protocol.ErrNoVolume)
	})
}

func TestDelegationsFollowAccess(t *testing.T) {
	t.Parallel()
	g, ca := newSecureGroup(t, 3)
	_, followers := g.start().settle()
	admin := followers[0].as(t, ca.Dir(pki.Admin, "root"))
	as := func(node string) *member { return followers[0].as(t, ca.Dir(pki.Node, node)) }
	access := protocol.Access{Nodes: map[string]protocol.Permission{"writer": protocol.ReadWrite, "reader": protocol.ReadOnly}, Others: protocol.NoAccess}
	v := admin.create("v", protocol.Settings{Access: access})

	as("stranger").share(v, helloOf("writer")).wantEnd(protocol.ErrDenied)
	reader := as("reader").share(v, helloOf("writer")).ask(1, delegation.Write, "/f")
	if answer := reader.answer(); !slices.Equal(answer.Revoked, []uint64{1}) {
		t.Fatalf("a reader's request to write got %+v", answer)
	}
	reader.ask(2, delegation.ShareLock, "/f").grant()
	writer := as("writer").share(v, helloOf("")).ask(1, delegation.Lock, "/f")
	if waiting := writer.answer().Waiting; waiting == nil || waiting.Node != "reader" {
		t.Fatalf("the holder should go by its certificate: %+v", waiting)
	}

	delete(access.Nodes, "reader")
	must(admin.UpdateVolume(t.Context(), "v", protocol.Settings{Access: access}))(t)
	reader.wantEnd(protocol.ErrDenied)
	writer.grant()
	check(t, admin.Revoke(t.Context(), "writer"))
	writer.wantEnd(protocol.ErrUnavailable)
}

func TestLeasesNameTheirHolders(t *testing.T) {
	t.Parallel()
	m := newMember(t, "a").start()
	v, file := m.create("v", protocol.Settings{}), tree.NewMint().Next()
	lease := func(node string, lock protocol.Lock) protocol.Grant {
		return must(m.Lease(t.Context(), v.ID, protocol.Lease{File: file, Request: tree.NewMint().Next(), Node: node, Locks: []protocol.Lock{lock}}))(t)
	}
	if grant := lease("a", protocol.Lock{Exclusive: true}); !grant.IsAlone {
		t.Errorf("the first holder is not alone: %+v", grant)
	}
	if grant := lease("b", protocol.Lock{}); grant.Blocker == nil || grant.Holder != "a" {
		t.Errorf("a should be in the way: %+v", grant)
	}
	if grant := lease("b", protocol.Lock{Start: 1, End: 1}); grant.Blocker != nil || grant.IsAlone {
		t.Errorf("the second holder should get another byte, and not be alone: %+v", grant)
	}
}
