package sharing

import (
	"context"
	"errors"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// This file keeps the files that programs have open in step with other nodes.

// settlePatience bounds the wait for the kernel, which a call that waits for another node can hold up.
const settlePatience = time.Second

// prepare has a call that holds its delegations start from the current versions of its files.
// Where that cannot be had, the call starts from the old version, and Vice keeps both.
func (g *Gate) prepare(ctx context.Context, files []touched) error {
	for _, f := range files {
		var err error
		if g.endsMerging(f) {
			err = g.Holder.Bounded(ctx, func(ctx context.Context) error { return g.Commit(ctx, noDraft) })
			f.OpenState = g.stateOf(f.node)
		}
		err = errors.Join(err, g.follow(ctx, f))
		if err != nil && ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			g.config.Logger.Warn("cannot bring an open file up to date", "path", Shown(f.path), "error", err)
		}
	}
	return nil
}

// follow does to an open file what another node's change would have done on one disk.
func (g *Gate) follow(ctx context.Context, f touched) error {
	switch {
	case isLeft(f.OpenState):
		return g.volume.LeaveBehind(f.node, isLeft)
	case g.follows(f.node, f.OpenState):
		return g.renew(ctx, f.node)
	case f.intent == Replace && isOnlyRead(f.OpenState):
		return g.volume.LeaveBehind(f.node, isOnlyRead)
	default:
		return nil
	}
}

// endsMerging reports whether a call is the first to need all of a file that the node has
// appended to beside others. Only Vice can say where its lines have gone.
func (g *Gate) endsMerging(f touched) bool {
	isShared := f.intent == AppendLines && !g.Holder.Holds(delegation.Scope{Path: f.path, Rights: delegation.Write})
	g.mu.Lock()
	defer g.mu.Unlock()
	wasShared := g.merged[f.Object.ID]
	if isShared {
		g.merged[f.Object.ID] = true
	} else {
		delete(g.merged, f.Object.ID)
	}
	return wasShared && !isShared
}

func noDraft(*cache.Cache, volume.Node) bool { return false }

// follows reports whether an open file is to get another node's version in place, as it would on
// one disk. One that a program has locked for itself is not, since that program would not notice.
func (g *Gate) follows(node volume.Node, s volume.OpenState) bool {
	return s.IsWritten && s.IsOutdated && !s.IsBehindOutage && !s.IsDatabase && !g.config.Locks.IsExclusive(node)
}

// isLeft reports whether programs are to lose the name of a file that they write, as they would on one disk.
func isLeft(s volume.OpenState) bool { return s.IsRemoved && !s.IsBehindOutage && !s.IsDatabase }

func isOnlyRead(s volume.OpenState) bool { return s.IsOpen && !s.IsWritten && s.IsOutdated }

func (g *Gate) stateOf(node volume.Node) (s volume.OpenState) {
	_ = g.volume.Inspect(func(c *cache.Cache) error { // the call itself will meet any error
		s = g.volume.StateOf(c, node)
		return nil
	})
	return s
}

// openFiles returns the open files that match.
func (g *Gate) openFiles(matches func(volume.Node, volume.OpenState) bool) (nodes []volume.Node) {
	states := map[volume.Node]volume.OpenState{}
	_ = g.volume.Inspect(func(c *cache.Cache) error { // there are none in a store that has failed
		for node := range g.volume.OpenNodes() {
			if s := g.volume.StateOf(c, node); s.IsOutdated || s.IsRemoved {
				states[node] = s
			}
		}
		return nil
	})
	for node, s := range states {
		if matches(node, s) {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// leaveRemoved takes their names from the open files that other nodes have removed.
func (g *Gate) leaveRemoved() {
	if !g.Holder.IsConnected() {
		return
	}
	for _, node := range g.openFiles(func(_ volume.Node, s volume.OpenState) bool { return isLeft(s) }) {
		if err := g.volume.LeaveBehind(node, isLeft); err != nil {
			g.config.Logger.Error("cannot remove a file that another node has removed", "error", err)
		}
	}
}

func (g *Gate) renew(ctx context.Context, nodes ...volume.Node) error {
	return g.Call(ctx, func(ctx context.Context, vice protocol.Service) error { return g.Renew(ctx, vice, nodes...) })
}

// Renew is the volume's Renew, for Settle to wait for.
func (g *Gate) Renew(ctx context.Context, vice protocol.Service, nodes ...volume.Node) error {
	select {
	case g.renewing <- struct{}{}:
		defer func() { <-g.renewing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	g.renewals.Add(1)
	defer g.renewals.Add(1)
	return g.volume.Renew(ctx, vice, nodes...)
}

// Settle returns once programs see what renewals have put in open files. A call that holds any
// of the kernel's locks must not wait for that.
func (g *Gate) Settle(ctx context.Context) error {
	renewals := g.renewals.Load()
	if g.settled.Load() >= renewals {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, settlePatience)
	defer cancel()
	if err := g.volume.Mount.Settle(ctx); err != nil {
		return err
	}
	if isRenewing := renewals%2 == 1; !isRenewing {
		g.settled.Store(renewals)
	}
	return nil
}

// Refresh gives a program that opens a file to read it the version that the node has heard of,
// even if another has the file open for writing. It reports whether the name has left node.
func (g *Gate) Refresh(ctx context.Context, node volume.Node) (isGone bool) {
	var (
		s        volume.OpenState
		isMerged bool
	)
	_ = g.volume.Inspect(func(c *cache.Cache) error { // the open will meet any error
		s = g.volume.StateOf(c, node)
		isMerged = s.IsOutdated && c.ResolverFor(s.Object) == protocol.Append // its writer may be within a line
		return nil
	})
	if !s.IsWritten || !s.IsOutdated && !s.IsRemoved || isMerged || !g.Holder.IsConnected() {
		return false
	}
	_ = g.follow(ctx, touched{OpenState: s, node: node}) // the old version serves
	return isLeft(s)
}
