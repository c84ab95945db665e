// Package replica makes a store one member of a Raft group.
package replica

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/ledger"
	"github.com/kubecoda/kubecoda/vice/internal/raftstore"
)

// Config is what a Replica works with.
type Config struct {
	DB      *kv.DB
	Dir     string
	Logger  *slog.Logger
	Changed func(tree.ID)
	Fail    func(error)
}

// Replica implements service.Log.
type Replica struct {
	config    Config
	ledger    *ledger.Ledger
	snapshots *raftstore.Snapshots
	raft      *raft.Raft
}

// Start returns once the member leads.
func Start(config Config) (r *Replica, err error) {
	r = &Replica{config: config}
	if r.ledger, err = ledger.Open(config.DB, config.Changed); err != nil {
		return nil, err
	}
	log, err := raftstore.OpenLog(config.DB, func(int64) error { return nil })
	if err != nil {
		return nil, err
	}
	if r.snapshots, err = raftstore.OpenSnapshots(config.Dir, log, r.ledger); err != nil {
		return nil, err
	}
	settings := raft.DefaultConfig()
	settings.LocalID, settings.Logger, settings.NoSnapshotRestoreOnStart = "vice", hclog.NewNullLogger(), true
	address, transport := raft.NewInmemTransport("vice")
	err = raft.BootstrapCluster(settings, log, log, r.snapshots, transport, raft.Configuration{Servers: []raft.Server{{ID: "vice", Address: address}}})
	if err != nil && !errors.Is(err, raft.ErrCantBootstrap) {
		return nil, err
	}
	if r.raft, err = raft.NewRaft(settings, &machine{replica: r}, log, log, r.snapshots, transport); err != nil {
		return nil, err
	}
	// A shorter timeout makes Raft campaign at once.
	reloaded := r.raft.ReloadableConfig()
	reloaded.HeartbeatTimeout -= time.Millisecond
	if err = r.raft.ReloadConfig(reloaded); err == nil {
		<-r.raft.LeaderCh()
		err = r.raft.Barrier(0).Error()
	}
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

// Close stops the member.
func (r *Replica) Close() error { return r.raft.Shutdown().Error() }

// Barrier implements service.Log.
func (*Replica) Barrier(ctx context.Context) error { return ctx.Err() }

// Commit implements service.Log.
func (r *Replica) Commit(_ context.Context, subjects []tree.ID, prepare func() (kv.Changes, error)) (err error) {
	entry := ledger.Entry{Subjects: subjects, Basis: r.ledger.Applied()}
	if entry.Changes, err = prepare(); err != nil || entry.Changes == nil {
		return err
	}
	future := r.raft.Apply(entry.Encode(), 0)
	if err = future.Error(); err == nil {
		err, _ = future.Response().(error)
	}
	if err != nil {
		return protocol.Errorf(protocol.ErrUnavailable, "Vice cannot commit: %v", err)
	}
	return nil
}
