// Package service implements protocol.Service on one server's store.
//
// A change is worked out here, once, under the volume's lock. Only its result,
// a set of rows, goes through the Log, so replicas need not agree on how to
// certify, and may run different releases.
package service

import (
	"context"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/callback"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// Log orders the commits of a volume storage group.
type Log interface {
	// Barrier returns once the store reflects every commit made before the call.
	Barrier(ctx context.Context) error
	// Commit calls prepare on a store that reflects every earlier commit to the
	// volume, makes the changes durable, applies them to the store and breaks
	// the volume's callbacks. Calls for one volume do not overlap.
	Commit(ctx context.Context, volume tree.ID, prepare func() (kv.Changes, error)) error
}

// Config is what a Service works with.
type Config struct {
	DB        *kv.DB
	Log       Log
	Callbacks *callback.Promises
	// Chunks returns the chunks of one volume.
	Chunks func(volume tree.ID) content.Store
	Mint   *tree.Mint
	Now    func() time.Time
}

// Service is safe for concurrent use.
type Service struct {
	config Config
	// catalog is held while volumes are created and deleted.
	catalog sync.Mutex
	// writers holds a channel of capacity 1 for each volume, as its lock.
	writers sync.Map
}

var _ protocol.Service = (*Service)(nil)

// New returns a Service.
func New(config Config) *Service { return &Service{config: config} }

func (s *Service) now() int64 { return s.config.Now().UnixNano() }

// read runs use on one moment's state of a volume.
func (s *Service) read(id tree.ID, use func(*volume.Volume)) error {
	return s.config.DB.Snapshot(volume.Scope(id), func(tx *kv.Tx) error {
		v, err := volume.Open(tx)
		if err == nil {
			use(v)
		}
		return err
	})
}

func (s *Service) state(id tree.ID) (state protocol.Volume, err error) {
	err = s.read(id, func(v *volume.Volume) { state = v.State() })
	return state, err
}

// commit runs change on a volume's rows, alone, and commits the result. Waiting
// writers take turns in order of arrival.
func (s *Service) commit(ctx context.Context, id tree.ID, change func(*kv.Tx) error) error {
	stored, _ := s.writers.LoadOrStore(id, make(chan struct{}, 1))
	lock, _ := stored.(chan struct{})
	select {
	case lock <- struct{}{}:
		defer func() { <-lock }()
	case <-ctx.Done():
		return ctx.Err()
	}
	return s.config.Log.Commit(ctx, id, func() (kv.Changes, error) {
		return s.config.DB.Prepare(volume.Scope(id), change)
	})
}

// write is commit for a volume that exists.
func (s *Service) write(ctx context.Context, id tree.ID, change func(*volume.Volume) error) error {
	if err := s.await(ctx, id, 0); err != nil {
		return err
	}
	return s.commit(ctx, id, func(tx *kv.Tx) error {
		v, err := volume.Open(tx)
		if err != nil {
			return err
		}
		defer v.Flush()
		return change(v)
	})
}
