package venus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"github.com/kubecoda/kubecoda/venus/internal/fusefs"
	"github.com/kubecoda/kubecoda/venus/internal/keeper"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// Keeper holds the mounts of a Venus in another process, so that they outlive it.
// It needs no privilege, but must run as the same user.
type Keeper struct{ keeper *keeper.Keeper }

// StartKeeper starts a keeper for the Venus whose KeeperSocket is socket, which
// may be running already. logger may be nil.
func StartKeeper(socket string, logger *slog.Logger) (*Keeper, error) {
	k, err := keeper.Start(socket, cmp.Or(logger, slog.Default()))
	if err != nil {
		return nil, err
	}
	return &Keeper{k}, nil
}

// HasMounts reports whether the keeper holds any mount.
func (k *Keeper) HasMounts() bool { return k.keeper.HasMounts() }

// Stop stops the keeper once its mounts are safe with a Venus, which will then wait
// for the next keeper before it leaves. If ctx ends first, they are lost.
func (k *Keeper) Stop(ctx context.Context) error { return k.keeper.Stop(ctx) }

// Leave is Close for a Venus that is to be replaced: its mounts stay, and programs
// wait for the next. It first waits for a keeper to hold them. If ctx ends before
// that, it is Close after all, and says so.
func (v *Venus) Leave(ctx context.Context) error {
	if err := v.mounts.keeper.Leave(ctx); err != nil {
		return errors.Join(err, v.Close())
	}
	return v.close((*attached).leave, (*volume.Volume).Leave)
}

// HasKeeper reports whether a keeper holds all the mounts and is staying, so that Leave need not wait.
func (v *Venus) HasKeeper() bool { return v.mounts.keeper.IsJoined() }

// leaveIfResumed closes a volume after a failed start. Programs still have the files of a resumed
// mount open, so their drafts and unlinked files must stay as they are for the next Venus.
func leaveIfResumed(v *volume.Volume) error {
	if v.Mount.IsResumed() {
		return v.Leave()
	}
	return v.Close()
}

// keeping is Venus's side of its keeper.
type keeping struct {
	keeper *keeper.Client
	// kept holds the mounts that have yet to be resumed, by volume.
	kept    map[string]*fusefs.Kept
	cancel  context.CancelFunc
	running sync.WaitGroup
}

// fetchMounts gets what an earlier Venus has left with the keeper. Volumes need
// that to open.
func (v *Venus) fetchMounts() error {
	v.mounts.keeper, v.mounts.kept = keeper.NewClient(v.config.KeeperSocket, v.config.Logger), map[string]*fusefs.Kept{}
	held, err := v.mounts.keeper.Fetch()
	for name, files := range held {
		switch kept, failure := fusefs.Recover(files); {
		case failure == nil:
			v.mounts.kept[name] = kept
		case v.config.MustResume:
			err = errors.Join(err, fmt.Errorf("cannot resume the mount of volume %q: %w", name, failure))
		default:
			v.config.Logger.Error("cannot resume a mount", "volume", name, "error", failure)
		}
	}
	return err
}

// checkResumable enforces MustResume, once the volumes are open.
func (v *Venus) checkResumable() error {
	for name := range v.mounts.kept {
		if v.config.MustResume && v.resumable(name) == nil {
			return fmt.Errorf("cannot resume the mount of volume %q: this is not the cache that has served it", name)
		}
	}
	return nil
}

// resumable returns the volume of a kept mount, or nil if this cache has not served that mount.
func (v *Venus) resumable(name string) *attached {
	if a, err := v.find(name); err == nil && a.volume.Mount.IsResumed() {
		return a
	}
	return nil
}

// resumeMounts serves the kept mounts again, and from then on has all mounts kept.
func (v *Venus) resumeMounts() {
	for name, kept := range v.mounts.kept {
		a := v.resumable(name)
		if a == nil {
			v.config.Logger.Error("cannot resume a mount: this is not the cache that has served it", "volume", name)
			kept.Abandon()
			v.mounts.keeper.Drop(name)
			continue
		}
		a.mounting.Lock()
		a.mount = kept.Resume(a.volume, v.mountConfig(a))
		a.dir = a.mount.Dir()
		a.mounting.Unlock()
		v.config.Logger.Info("resumed a mount", "volume", name, "dir", a.mount.Dir())
	}
	v.mu.Lock()
	v.mounts.kept = nil
	v.mu.Unlock()
	ctx, cancel := context.WithCancel(context.Background())
	v.mounts.cancel = cancel
	v.mounts.running.Go(func() { v.mounts.keeper.Run(ctx) })
}

// stop leaves the keeper with what it has.
func (k *keeping) stop() {
	for _, kept := range k.kept {
		kept.Abandon()
	}
	if k.cancel != nil {
		k.cancel()
		k.running.Wait()
	}
}
