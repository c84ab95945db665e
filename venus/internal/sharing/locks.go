package sharing

import (
	"context"
	"slices"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/holder"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// This file is what locks need of the gate.

// File is an open file as locks see it.
type File struct {
	// ID is the same for all the Nodes of a file, and on all nodes. It is zero if the Node is gone.
	ID      tree.ID
	Path    delegation.Path
	HasName bool
	// Database is the zero Database unless this is the main file or the index of a SQLite database.
	Database Database
	IsIndex  bool
}

// Database is the files of a SQLite database.
type Database struct {
	// Main and Index are 0 if there is no such file.
	Main, Index volume.Node
	// Data are the files that hold its rows.
	Data []volume.Node
	// IsOutdated is set if another node has changed any of those, and this one has changed none.
	IsOutdated bool
	// HasEmptyLog is set if its write-ahead log has nothing.
	HasEmptyLog bool
}

// File describes an open file.
func (g *Gate) File(node volume.Node) (f File) {
	_ = g.volume.Inspect(func(c *cache.Cache) error { // the zero File stands for any failure
		state, e, p := g.volume.StateOf(c, node), c.ByNode(node), paths{c: c}
		f.ID = state.Object.ID
		f.Path, f.HasName = p.ofObject(f.ID)
		if f.IsIndex = e != nil && isIndex(c, e); f.HasName && (f.IsIndex || state.IsDatabase) {
			main, _ := sqliteset.MainName(p.links(f.ID)[0])
			f.Database = g.database(c, main, node)
		}
		return nil
	})
	return f
}

// database describes the database at main, of which programs have a file open as node.
func (g *Gate) database(c *cache.Cache, main tree.Link, node volume.Node) (db Database) {
	var isChanged bool
	for _, name := range protocol.DatabaseNames(main) {
		e := c.Find(name)
		if name != main && e != nil && sqliteset.IsScratch(e) {
			db.Index = e.Node
			continue
		}
		for _, named := range [...]*cache.Entry{e, c.FindBase(name)} {
			if named != nil {
				ledger := c.Log.Ledger(named.ID())
				isChanged = isChanged || ledger.Store != 0 || ledger.Namings > 0
			}
		}
		if e == nil || e.View().Kind != tree.File {
			continue
		}
		if name == main {
			db.Main = e.Node
		} else if sqliteset.IsLog(e) {
			db.HasEmptyLog = e.Copy.Exists() && e.Copy.Size == 0
		}
		db.Data = append(db.Data, e.Node)
	}
	if node != db.Index && !slices.Contains(db.Data, node) { // a reader's Node of an older version
		db.Data = append(db.Data, node)
	}
	for _, data := range db.Data {
		s := g.volume.StateOf(c, data)
		db.IsOutdated, isChanged = db.IsOutdated || s.IsOutdated, isChanged || s.HasUnloggedWrites
	}
	db.IsOutdated = db.IsOutdated && !isChanged
	return db
}

// EnterToLock returns a use that has rights on a file, or nil if the lock is to go on without one.
func (g *Gate) EnterToLock(ctx context.Context, node volume.Node, rights delegation.Rights) (*holder.Use, error) {
	return g.Holder.Begin(ctx, func() []delegation.Scope {
		needs := g.find(ctx, []Target{{Node: node, Intent: Lock}}, nil).needs
		if len(needs) == 0 || rights != delegation.ShareLock && g.volume.Follower.State().ReadOnly {
			return nil
		}
		return []delegation.Scope{{Path: needs[0].Path, Rights: rights}}
	})
}

// DueForLock returns the files that a program must see anew when it locks a file that is no
// database: that file, and those that are open for writing, since programs open first and lock
// later. isFirst says that no program has a lock on it yet.
func (g *Gate) DueForLock(node volume.Node, isFirst bool) (due []volume.Node) {
	if s := g.stateOf(node); s.IsOutdated && (isFirst || !s.IsBehindOutage) {
		due = append(due, node)
	}
	stamp := g.volume.Follower.Stamp()
	if g.renewedAt.Load() == stamp {
		return due
	}
	others := g.openFiles(func(other volume.Node, s volume.OpenState) bool {
		s.IsBehindOutage = false // the lock is what keeps the nodes apart
		return other != node && g.follows(other, s)
	})
	if len(others) == 0 {
		g.renewedAt.Store(stamp)
	}
	return append(due, others...)
}

// SettleForLock is Settle that also has the kernel forget the names and attributes that a lock's
// earlier holders have changed. It does not fail for those, as any call that waits for another
// node keeps the kernel from forgetting the names in its directory.
func (g *Gate) SettleForLock(ctx context.Context) error {
	if catchUps := g.catchUps.Load(); g.settledCatchUps.Load() < catchUps {
		patient, cancel := context.WithTimeout(ctx, settlePatience)
		defer cancel()
		if err := g.volume.Mount.Settle(patient); err != nil && ctx.Err() != nil {
			return err
		}
		g.settledCatchUps.Store(catchUps)
	}
	return g.Settle(ctx)
}

// Changes returns a number that rises whenever a file may have left the node's delegations.
func (g *Gate) Changes() uint64 {
	return g.Holder.Losses() + g.moves.Load() + g.volume.Follower.Stamp()
}

// Overwrite changes the start of a file that programs have mapped, as one of them could.
func (g *Gate) Overwrite(ctx context.Context, node volume.Node, start []byte) error {
	ctx, cancel := context.WithTimeout(ctx, settlePatience)
	defer cancel()
	return g.volume.OverwriteMapped(ctx, node, start)
}
