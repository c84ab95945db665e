package reintegrator

import (
	"context"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/follow"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// reviewEvery is how often the kind of callback is reconsidered, at the least.
const reviewEvery = time.Second

// keepCurrent holds the right kind of callback, and fetches the changes that it announces.
func keepCurrent(ctx context.Context, v *volume.Volume, vice protocol.Service, current func()) error {
	defer v.Follower.Suspect()
	for {
		subscription, err := v.Follower.Subscribe()
		if err == nil {
			err = followOne(ctx, v, vice, subscription, current)
		}
		if err != nil {
			return err
		}
	}
}

// followOne returns nil when another callback is wanted.
func followOne(ctx context.Context, v *volume.Volume, vice protocol.Service, s follow.Subscription, current func()) error {
	var listening sync.WaitGroup
	defer listening.Wait()
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	if s.Kind != coherence.NoCallback {
		listening.Go(func() { fail(listen(ctx, v, vice, s, fail)) })
	} else if err := v.Follower.Check(ctx, vice); err != nil {
		return err
	}
	review := time.NewTicker(reviewEvery)
	defer review.Stop()
	for {
		remoteChanged := v.Follower.RemoteChanged.Next()
		belief := v.Follower.Belief()
		if belief.IsBehind() {
			if err := v.Follower.Refresh(ctx, vice, belief.Heard); err != nil && ctx.Err() == nil {
				return err
			}
		}
		if (belief.Checked || s.Kind == coherence.NoCallback) && ctx.Err() == nil {
			current()
		}
		if v.Follower.WantsAnotherCallback() {
			return nil
		}
		select {
		case <-remoteChanged:
		case <-review.C:
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
}

func listen(ctx context.Context, v *volume.Volume, vice protocol.Service, s follow.Subscription, fail func(error)) error {
	hear := func(b protocol.Break) {
		var err error
		if b.Volume.Stamp < s.Since {
			// Vice is behind this node. It must catch up, or say that it cannot.
			err = v.Follower.Refresh(ctx, vice, 0)
		}
		if err == nil {
			err = v.Follower.Hear(b)
		}
		if err != nil {
			fail(err)
		}
	}
	if s.Kind == coherence.FileCallbacks {
		return vice.WatchFiles(ctx, v.ID(), s.Since, s.Objects, hear)
	}
	return vice.Watch(ctx, v.ID(), func(state protocol.Volume) {
		hear(protocol.Break{Notice: coherence.Notice{Stamp: state.Stamp}, Volume: state})
	})
}

// fetchOutdated fetches new versions that nobody has asked for yet.
func fetchOutdated(ctx context.Context, v *volume.Volume, vice protocol.Service) error {
	for {
		remoteChanged := v.Follower.RemoteChanged.Next()
		if err := v.Fetcher.FetchOutdated(ctx, vice); err != nil {
			return err
		}
		select {
		case <-remoteChanged:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
