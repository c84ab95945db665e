package reservation

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

const (
	// confirmPatience is how long a node that has a claim waits for Vice to say that it still does.
	confirmPatience = 2 * time.Second
	// askEvery is how often a node asks again for a claim that another has.
	askEvery = 200 * time.Millisecond
)

// HeldError says that another node has a claim.
type HeldError struct{ Node string }

func (e HeldError) Error() string {
	return fmt.Sprintf("node %s has the claim, until it has no pod that uses it and Vice has all its changes", e.Node)
}

// Reserve returns once this node has a claim, and programs here see all that its last holder
// wrote. A claim that the node has already needs no network. If another node has it, Reserve waits
// until ctx ends and returns a HeldError, unless isGone says that the other node may be preempted.
//
// The claim counts as in use until done is called. By then Config.IsInUse must know of the pod.
func (m *Manager) Reserve(ctx context.Context, claim string, isGone func(ctx context.Context, node string) bool) (done func(), err error) {
	if err := protocol.CheckClaim(claim); err != nil {
		return nil, err
	}
	done = m.start(claim)
	if err := m.reserve(ctx, claim, isGone); err != nil {
		done()
		return nil, err
	}
	return done, nil
}

func (m *Manager) start(claim string) (done func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.starting[claim]++
	m.starts++
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.starting[claim]--; m.starting[claim] == 0 {
			delete(m.starting, claim)
		}
		m.changed.Raise()
	}
}

func (m *Manager) reserve(ctx context.Context, claim string, isGone func(context.Context, string) bool) error {
	if m.Record().IsPreempted {
		return protocol.ErrPreempted
	}
	// A node that may only read has no changes to wait for, and Vice would not let it keep others waiting.
	if m.config.Volume.Follower.State().ReadOnly {
		return nil
	}
	if err := m.list(ctx, claim); err != nil {
		return err
	}
	if m.believesIn(claim) {
		if mayGoOn, err := m.confirm(ctx, claim); mayGoOn || err != nil {
			return err
		}
	}
	if err := m.await(ctx, claim, isGone); err != nil {
		return err
	}
	if err := m.catchUp(ctx); err != nil {
		return fmt.Errorf("this node is still fetching the changes of the claim's last node: %w", err)
	}
	return m.hold(claim)
}

// believesIn reports whether the node may use a claim without asking Vice.
func (m *Manager) believesIn(claim string) bool {
	record := m.Record()
	isInherited := record.IsInherited && m.config.Volume.Follower.State().Handovers == 0
	return isInherited || record.Claims[claim] && !record.IsDoubted
}

// hold notes that a listed claim can be used, from now on without Vice.
func (m *Manager) hold(claim string) error {
	var isPreempted bool
	err := m.update(func(r *Record) {
		if isPreempted = r.IsPreempted; !isPreempted {
			r.Claims[claim] = true
		}
		// It was due for not being held. Whether another node wants it must be asked again.
		m.confirmed = 0
		delete(m.due, claim)
	})
	m.changed.Raise()
	if isPreempted {
		return protocol.ErrPreempted
	}
	return err
}

// list adds a claim to the record before Vice hears of it, so that the node can give it up whatever becomes of the answer.
func (m *Manager) list(ctx context.Context, claim string) error {
	// A log that has come from another node goes under that node's holder.
	if record := m.Record(); !record.Holder.IsZero() && record.Node != m.config.Node {
		if err := m.drain(ctx); err != nil {
			return fmt.Errorf("this node has yet to send the changes in a cache that has come from node %s: %w", record.Node, err)
		}
	}
	return m.update(func(r *Record) {
		if r.Node != m.config.Node {
			r.Holder, r.Node = m.config.Mint.Next(), m.config.Node
		}
		r.add(claim)
	})
}

// confirm reports whether a node that believes it has a claim may use it. It may unless Vice says otherwise.
func (m *Manager) confirm(ctx context.Context, claim string) (mayGoOn bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, confirmPatience)
	defer cancel()
	_, err = m.askAbout(ctx, claim, tree.ID{})
	switch {
	case errors.Is(err, protocol.ErrPreempted):
		return false, err
	case !m.believesIn(claim): // also if the answer was to another request
		return false, nil
	case err != nil:
		return true, m.hold(claim)
	default:
		return true, nil
	}
}

func (m *Manager) askAbout(ctx context.Context, claim string, preempt tree.ID) (held protocol.Reservation, err error) {
	err = m.config.Uplink.Do(ctx, func(ctx context.Context, vice protocol.Service) error {
		all, err := m.ask(ctx, vice, preempt)
		held = all[claim]
		return err
	})
	return held, err
}

// await returns once Vice has given the claim to this node.
func (m *Manager) await(ctx context.Context, claim string, isGone func(context.Context, string) bool) error {
	var blocker protocol.Reservation
	for preempt := (tree.ID{}); ; {
		held, err := m.askAbout(ctx, claim, preempt)
		switch {
		case err != nil && ctx.Err() != nil && blocker.Node != "":
			return HeldError{blocker.Node}
		case errors.Is(err, protocol.ErrPreempted):
			return err
		case err != nil:
			return fmt.Errorf("another node may have the claim, and Vice cannot be asked: %w", err)
		case held.Holder == m.Record().Holder:
			return nil
		}
		isNew := held.Holder != blocker.Holder
		blocker = held
		// Another holder of this node's name is a cache that the node has lost.
		if isNew && (held.Node == m.config.Node || isGone(ctx, held.Node)) {
			m.config.Logger.Warn("taking over a claim from a node that is gone; any changes that it has not sent will be kept aside", "claim", claim, "node", held.Node)
			preempt = held.Holder
			continue
		}
		select {
		case <-time.After(askEvery):
		case <-ctx.Done():
			return HeldError{blocker.Node}
		}
	}
}

func (m *Manager) catchUp(ctx context.Context) error {
	if err := m.config.Uplink.Do(ctx, m.config.Volume.Follower.TakeOver); err != nil {
		return err
	}
	return m.config.Volume.Fetcher.FetchHeldBack(ctx)
}
