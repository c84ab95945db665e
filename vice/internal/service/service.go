// Package service implements protocol.Service on one server's store.
//
// A change is worked out here, once, under the volume's lock. Only its result,
// a set of rows, goes through the Log, so replicas need not agree on how to
// certify, and may run different releases.
package service

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/callback"
	"github.com/kubecoda/kubecoda/vice/internal/chunkrefs"
	"github.com/kubecoda/kubecoda/vice/internal/fsm"
	"github.com/kubecoda/kubecoda/vice/internal/lender"
	"github.com/kubecoda/kubecoda/vice/internal/losses"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// Log orders the commits of a volume storage group.
type Log interface {
	// Barrier returns once the store reflects every commit made before the call.
	Barrier(ctx context.Context) error
	// Commit calls prepare, makes its changes durable, applies them to the store
	// and breaks the callbacks of subjects, which stand for all the rows that
	// prepare uses. The changes are applied to the state that prepare saw or not
	// at all, so it may be called again. Calls with a subject in common do not overlap.
	Commit(ctx context.Context, subjects []tree.ID, prepare func() (kv.Changes, error)) error
}

// Config is what a Service works with.
type Config struct {
	DB        *kv.DB
	Log       Log
	Callbacks *callback.Promises
	// Chunks returns a pool of chunks. Its Has must mean "as durable as a commit".
	Chunks func(pool tree.ID) content.Store
	// IsDamaged, if not nil, reports whether this server has had a chunk, and lost it.
	IsDamaged func(pool tree.ID, ref content.Ref) bool
	Mint      *tree.Mint
	Now       func() time.Time
	// LeadsSince returns when this server last became the leader.
	LeadsSince func() time.Time
}

// Service is safe for concurrent use.
type Service struct {
	config Config
	// writers holds a channel of capacity 1 for each subject, as its lock.
	writers sync.Map
	// watched counts the objects that have file callbacks.
	watched atomic.Int64
	// large is held by the one large batch that is being committed.
	large  chan struct{}
	leases leaseClock
	runs   runSource
	lender *lender.Lender
	refs   *chunkrefs.Sets
	losses losses.List
	mended chan struct{}
}

var _ protocol.Service = (*Service)(nil)

// New returns a Service.
func New(config Config) *Service {
	return &Service{config: config, large: make(chan struct{}, 1), mended: make(chan struct{}, 1), lender: lender.New(config.LeadsSince), refs: chunkrefs.New(config.DB)}
}

func (s *Service) now() int64 { return s.config.Now().UnixNano() }

// View runs read on one moment's state of this server, which may lag.
func (s *Service) View(read func(*kv.Tx) error) error {
	return s.config.DB.Snapshot(nil, checked(read))
}

func checked(use func(*kv.Tx) error) func(*kv.Tx) error {
	return func(tx *kv.Tx) error {
		if err := fsm.Check(tx); err != nil {
			return err
		}
		return use(tx)
	}
}

// open is the way to a volume for every call. It refuses a caller that may not
// read the very state that use would get.
func open(ctx context.Context, id tree.ID, use func(*volume.Volume) error) func(*kv.Tx) error {
	return func(tx *kv.Tx) error {
		return volume.With(tx, id, func(v *volume.Volume) error {
			if err := mayRead(ctx, v.State()); err != nil {
				return err
			}
			if v.IsPreempted(protocol.Holder(ctx)) {
				return protocol.ErrPreempted
			}
			return use(v)
		})
	}
}

// read runs use on one moment's state of a volume.
func (s *Service) read(ctx context.Context, id tree.ID, use func(*volume.Volume) error) error {
	return s.View(open(ctx, id, use))
}

func (s *Service) state(ctx context.Context, id tree.ID) (state protocol.Volume, err error) {
	err = s.read(ctx, id, func(v *volume.Volume) error {
		state = shownTo(ctx, v)
		return nil
	})
	return state, err
}

// commit locks subjects, of which the catalog comes first, runs change and
// commits the result. Waiting writers take turns in order of arrival.
func (s *Service) commit(ctx context.Context, subjects []tree.ID, change func(*kv.Tx) error) error {
	for _, subject := range subjects {
		stored, _ := s.writers.LoadOrStore(subject, make(chan struct{}, 1))
		lock, _ := stored.(chan struct{})
		select {
		case lock <- struct{}{}:
			defer func() { <-lock }()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return s.config.Log.Commit(ctx, subjects, func() (kv.Changes, error) {
		return s.config.DB.Prepare(nil, checked(change))
	})
}

// write is commit for one volume that the caller may read. What more it needs is for change to check.
func (s *Service) write(ctx context.Context, id tree.ID, change func(*volume.Volume) error) error {
	return s.writeAll(ctx, id, []tree.ID{id}, change)
}

// writeAll is write for a change that may use the rows of other subjects too.
func (s *Service) writeAll(ctx context.Context, id tree.ID, subjects []tree.ID, change func(*volume.Volume) error) error {
	if err := s.await(ctx, id, 0); err != nil {
		return err
	}
	return s.commit(ctx, subjects, open(ctx, id, func(v *volume.Volume) error {
		v.JoinRun(s.run())
		return change(v)
	}))
}
