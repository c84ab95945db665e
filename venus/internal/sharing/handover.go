package sharing

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
	"github.com/kubecoda/kubecoda/venus/internal/holder"
	"github.com/kubecoda/kubecoda/venus/internal/upload"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

const (
	// switchPatience bounds a new holder's wait for the hoard, which may have much else to fetch.
	switchPatience = 2 * time.Second
	// leaderPatience bounds the attempts of work that needs a leader.
	leaderPatience = 10 * time.Second
	retryEvery     = 20 * time.Millisecond
)

// handOver implements holder.Volume.
type handOver struct{ *Gate }

func (g handOver) Reconnected() {
	if err := g.volume.NoteOutage(); err != nil {
		g.config.Logger.Error("cannot note which open files have changed during an outage", "error", err)
	}
}

func (g handOver) CatchUp(ctx context.Context, stamp uint64) error {
	err := g.persist(ctx, func(ctx context.Context) error {
		return g.config.Uplink.Do(ctx, func(ctx context.Context, vice protocol.Service) error { return g.CatchUpWith(ctx, vice, stamp) })
	})
	g.leaveRemoved()
	return err
}

// CatchUpWith learns Vice's changes up to stamp.
func (g *Gate) CatchUpWith(ctx context.Context, vice protocol.Service, stamp uint64) error {
	if g.volume.Follower.Stamp() < stamp {
		if err := g.volume.Follower.Refresh(ctx, vice, stamp); err != nil {
			return err
		}
	}
	patient, cancel := context.WithTimeout(ctx, switchPatience)
	defer cancel()
	_ = g.volume.Follower.AwaitSwitch(patient) // what the hoard still hides can only make a conflict
	g.catchUps.Add(1)
	return nil
}

// persist repeats work that a change of leader has cut short.
func (g *Gate) persist(ctx context.Context, work func(context.Context) error) error {
	for began := time.Now(); ; {
		err := work(ctx)
		if !errors.Is(err, protocol.ErrUnavailable) || !g.Holder.IsConnected() || time.Since(began) > leaderPatience {
			return err
		}
		select {
		case <-time.After(retryEvery):
		case <-ctx.Done():
			return err
		}
	}
}

// pathsOf returns the paths of an open file.
func (g *Gate) pathsOf(c *cache.Cache, node volume.Node) []delegation.Path {
	p := paths{c: c}
	return p.allOfObject(g.volume.StateOf(c, node).Object.ID)
}

// isIn reports whether rights on an open file conflict with any of scopes.
func (g *Gate) isIn(c *cache.Cache, node volume.Node, rights delegation.Rights, scopes []delegation.Scope) bool {
	return slices.ContainsFunc(g.pathsOf(c, node), func(path delegation.Path) bool {
		return slices.ContainsFunc(scopes, delegation.Scope{Path: path, Rights: rights}.Conflicts)
	})
}

func (g handOver) Activity(wanted []delegation.Scope) (activity holder.Activity) {
	locks := g.config.Locks.Held()
	_ = g.volume.Inspect(func(c *cache.Cache) error { // nothing works in a store that has failed
		for node := range g.volume.OpenNodes() {
			s := g.volume.StateOf(c, node)
			if !s.IsDraft && !s.IsDatabase || !g.isIn(c, node, delegation.Write, wanted) {
				continue
			}
			// Where the kernel keeps the locks, only its journal shows that SQLite is at work.
			if s.IsDraft || g.volume.IsInTransaction(c, node) {
				activity = holder.Busy
			}
		}
		for _, lock := range locks {
			switch {
			case !g.isIn(c, lock.Node, lock.Rights, wanted):
			case lock.IsBlocked: // the other node may need the delegation before it gives way
				activity = max(activity, holder.Locked)
			case lock.ExcludesWriters && g.volume.IsInTransaction(c, lock.Node):
				activity = holder.InTransaction
			case time.Since(lock.Since) < holder.BusyPatience:
				activity = max(activity, holder.Busy)
			default:
				activity = max(activity, holder.Locked)
			}
		}
		return nil
	})
	return activity
}

func (g handOver) Unsent(visit func(delegation.Path)) error {
	// Open files come first, since their writes move into the log and not back. The kernel may still
	// have what was written through a mapping.
	g.visitOpen(visit, func(node volume.Node, s volume.OpenState) bool {
		return s.HasUnloggedWrites || g.volume.IsMappable(node)
	})
	return g.volume.Outbox.Scan(func(c *cache.Cache, entry changelog.Entry) {
		p := paths{c: c}
		p.ofRecord(entry.Record, visit)
	})
}

func (g handOver) InUse(visit func(delegation.Path)) {
	g.visitOpen(visit, func(_ volume.Node, s volume.OpenState) bool { return s.IsWritten })
	for _, lock := range g.config.Locks.Held() {
		if f := g.File(lock.Node); f.HasName {
			visit(f.Path)
		}
	}
}

func (g *Gate) visitOpen(visit func(delegation.Path), matches func(volume.Node, volume.OpenState) bool) {
	_ = g.volume.Inspect(func(c *cache.Cache) error { // the log's scan will meet any error
		for node := range g.volume.OpenNodes() {
			if !matches(node, g.volume.StateOf(c, node)) {
				continue
			}
			for _, path := range g.pathsOf(c, node) {
				visit(path)
			}
		}
		return nil
	})
}

func (g handOver) Send(ctx context.Context, wanted []delegation.Scope) error {
	err := g.persist(ctx, func(ctx context.Context) error {
		return g.Commit(ctx, func(c *cache.Cache, node volume.Node) bool { return g.isIn(c, node, delegation.Write, wanted) })
	})
	if !errors.Is(err, upload.ErrHeldBack) {
		return err
	}
	return g.volume.Inspect(func(c *cache.Cache) error {
		if c.Log.Extent().IsInStep {
			return holder.ErrNotYet
		}
		// All that is left is new files that are not ready, or what Vice has no room for.
		return nil
	})
}

func (g handOver) LeaseLocks(ctx context.Context, wanted []delegation.Scope) (err error) {
	for _, lock := range g.config.Locks.Held() {
		f := g.File(lock.Node)
		if f.HasName && slices.ContainsFunc(wanted, delegation.Scope{Path: f.Path, Rights: lock.Rights}.Conflicts) {
			err = errors.Join(err, g.config.Locks.Lease(ctx, lock.Node))
		}
	}
	return err
}
