// Package vicetest runs Vice's real certification and store in memory, with no
// network and no Raft, for KubeCoda's own tests. Those of Venus could not import
// it from vice/internal; under testdata it is no part of the module's API either.
package vicetest

import (
	"context"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/callback"
	"github.com/kubecoda/kubecoda/vice/internal/service"
)

// New returns a Vice that keeps its volumes in db.
func New(db *kv.DB, now func() time.Time) protocol.Service {
	return (&vice{db: db, disk: new(Disk)}).serve(now)
}

// vice is a server's stores. It implements service.Log by committing straight to them.
type vice struct {
	db        *kv.DB
	disk      *Disk
	chunks    sync.Map
	callbacks callback.Promises
}

func (v *vice) serve(now func() time.Time) protocol.Service {
	return service.New(service.Config{
		LeadsSince: func() time.Time { return time.Time{} },
		DB:         v.db, Log: v, Callbacks: &v.callbacks, Mint: tree.NewMint(), Now: now,
		Chunks: func(id tree.ID) content.Store { return pool{Store: v.memory(id), vice: v, id: id} },
	})
}

func (v *vice) memory(pool tree.ID) content.Store {
	stored, _ := v.chunks.LoadOrStore(pool, new(content.Memory))
	store, _ := stored.(content.Store)
	return store
}

// ForgetHistory makes a Vice from New forget every removal so far.
func ForgetHistory(ctx context.Context, vice protocol.Service) error {
	s, _ := vice.(*service.Service)
	return s.TrimHistory(ctx, func(protocol.Volume) int64 { return 0 })
}

func (*vice) Barrier(context.Context) error { return nil }

func (v *vice) Commit(_ context.Context, subjects []tree.ID, prepare func() (kv.Changes, error)) error {
	changes, err := prepare()
	if err != nil {
		return err
	}
	for _, subject := range subjects {
		defer v.callbacks.Break(subject)
	}
	return v.disk.write(v, func(v *vice) error {
		return v.db.Update(nil, func(tx *kv.Tx) error {
			tx.Replay(changes)
			return nil
		})
	})
}
