package service

import (
	"context"
	"reflect"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

const (
	// maxWatched bounds the objects of all file callbacks on a server: 64 MiB.
	maxWatched = 4 << 20
	// reportEvery is how often a node hears of commits that do not concern it.
	reportEvery = 5 * time.Second
)

// Watch implements protocol.Service.
func (s *Service) Watch(ctx context.Context, id tree.ID, changed func(protocol.Volume)) error {
	return s.promise(ctx, id, 0, nil, func(b protocol.Break) { changed(b.Volume) })
}

// WatchFiles implements protocol.Service.
func (s *Service) WatchFiles(ctx context.Context, id tree.ID, since uint64, objects []tree.ID, tell func(protocol.Break)) error {
	if len(objects) > coherence.MaxObjects {
		return protocol.Errorf(protocol.ErrInvalid, "a node can have callbacks on at most %d objects", coherence.MaxObjects)
	}
	size := int64(len(objects))
	if s.watched.Add(size) > maxWatched {
		s.watched.Add(-size)
		return s.promise(ctx, id, since, nil, tell) // a volume callback keeps the promise too
	}
	defer s.watched.Add(-size)
	slices.SortFunc(objects, tree.ID.Compare)
	return s.promise(ctx, id, since, func(id tree.ID) bool {
		_, found := slices.BinarySearchFunc(objects, id, tree.ID.Compare)
		return found
	}, tell)
}

// promise keeps a callback on the watched objects, or with nil on the volume. It
// runs beside the commits and only reads, so no writer waits for it.
func (s *Service) promise(ctx context.Context, id tree.ID, since uint64, watched func(tree.ID) bool, tell func(protocol.Break)) error {
	broken, cancel := s.config.Callbacks.Add(id)
	defer cancel()
	if err := s.config.Log.Barrier(ctx); err != nil {
		return err
	}
	var (
		promise     = coherence.NewPromise(since)
		state, told protocol.Volume
		reportAt    <-chan time.Time
	)
	for report := false; ; {
		var concerned bool
		err := s.read(ctx, id, func(v *volume.Volume) error {
			state = shownTo(ctx, v)
			state.Losses = s.losses.Token(id)
			concerned = watched == nil || v.Concerns(promise.Examined, watched)
			return checkPosition(ctx, v, 0)
		})
		if err != nil {
			return err
		}
		notice, send := promise.Examine(state.Stamp, concerned)
		hasLosses := state.Losses != told.Losses
		if !send && (report || hasLosses || concernsAll(told, state)) {
			notice, send = promise.Report()
		}
		if !send && hasLosses { // which come without a commit
			notice, send = coherence.Notice{Since: promise.Told, Quiet: promise.Told, Stamp: promise.Told}, true
		}
		if report = false; send {
			tell(protocol.Break{Notice: notice, Volume: state})
			told, reportAt = state, nil
		} else if reportAt == nil && promise.Examined > promise.Told {
			reportAt = time.After(reportEvery)
		}
		select {
		case <-broken:
		case <-reportAt:
			report = true
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// concernsAll reports whether a volume's state has changed in a way that every node must hear of at once.
func concernsAll(old, state protocol.Volume) bool {
	return state.Conflicts != old.Conflicts || state.Handovers != old.Handovers ||
		!reflect.DeepEqual(state.Settings, old.Settings) || !slices.Equal(state.Revoked, old.Revoked)
}

// KeptRemovals is the usual bound on a volume's history. A node that has missed
// more removals than the volume has objects is better off validating those.
func KeptRemovals(state protocol.Volume) int64 { return max(100_000, state.Objects) }

// TrimHistory bounds the removals in each volume's history. Call it now and then.
func (s *Service) TrimHistory(ctx context.Context, keep func(protocol.Volume) int64) error {
	const step = 8192 // removals in one commit
	volumes, err := s.Volumes(ctx)
	for _, state := range volumes {
		var excess int64
		if err == nil {
			err = s.read(ctx, state.ID, func(v *volume.Volume) error {
				excess = v.Removals() - keep(state)
				return nil
			})
		}
		for ; excess > 0 && err == nil; excess -= step {
			err = s.write(ctx, state.ID, func(v *volume.Volume) error {
				v.Forget(min(excess, step))
				return nil
			})
		}
	}
	return err
}
