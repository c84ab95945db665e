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
	var chunks sync.Map
	log := &directLog{db: db}
	return service.New(service.Config{
		LeadsSince: func() time.Time { return time.Time{} },
		DB:         db, Log: log, Callbacks: &log.callbacks, Mint: tree.NewMint(), Now: now,
		Chunks: func(pool tree.ID) content.Store {
			stored, _ := chunks.LoadOrStore(pool, new(content.Memory))
			store, _ := stored.(content.Store)
			return store
		},
	})
}

// ForgetHistory makes a Vice from New forget every removal so far.
func ForgetHistory(ctx context.Context, vice protocol.Service) error {
	s, _ := vice.(*service.Service)
	return s.TrimHistory(ctx, func(protocol.Volume) int64 { return 0 })
}

// directLog commits straight to the store.
type directLog struct {
	db        *kv.DB
	callbacks callback.Promises
}

func (*directLog) Barrier(context.Context) error { return nil }

func (l *directLog) Commit(_ context.Context, subjects []tree.ID, prepare func() (kv.Changes, error)) error {
	changes, err := prepare()
	if err != nil {
		return err
	}
	for _, subject := range subjects {
		defer l.callbacks.Break(subject)
	}
	return l.db.Update(nil, func(tx *kv.Tx) error {
		tx.Replay(changes)
		return nil
	})
}
