package reconcile

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/csi/internal/publisher"
	"github.com/kubecoda/kubecoda/internal/control"
)

const (
	// retireInterval is how often it looks whether a deleted volume can go.
	retireInterval = time.Second
	// absenceGrace is how long a volume keeps its log if nothing confirms that it was deleted.
	// The API server may only have been restored from a backup.
	absenceGrace = 7 * 24 * time.Hour
)

var errDraining = errors.New("the volume has changes that Vice may still take")

// noteAbsence is for a volume that the catalog lacks, given what it last asked of it.
// The caller holds r.mu.
func (r *Reconciler) noteAbsence(name string, last []wish) {
	switch _, isNoted := r.keepUntil[name]; {
	case isNoted:
	case slices.ContainsFunc(last, func(w wish) bool { return w.deleting }):
		r.keepUntil[name] = time.Now()
	default:
		r.keepUntil[name] = time.Now().Add(absenceGrace)
	}
}

// isDraining reports whether a volume's unsent changes should go to Vice, and not to an
// archive. They do not if another group's volume is waiting for the name.
func (r *Reconciler) isDraining(ctx context.Context, name string) bool {
	r.mu.Lock()
	until, isBack := r.keepUntil[name], slices.ContainsFunc(r.wishes[name], r.mayHaveName)
	r.mu.Unlock()
	if isBack {
		return true
	} else if !time.Now().Before(until) || !slices.Contains(r.Venus.Volumes(), name) {
		return false
	}
	// The monitor could give an answer from before the last pod's writes.
	status, err := control.GetStatus.Do(ctx, r.Monitor.Client(name), control.None{})
	return err != nil || status.PendingRecords > 0 && !status.VolumeGone
}

// retire clears a deleted volume out of the cache, once no pod has it.
func (r *Reconciler) retire(ctx context.Context, name string) (again time.Duration, err error) {
	err = r.Publisher.Withdraw(ctx, name, func() error {
		if r.isDraining(ctx, name) {
			return errDraining
		}
		archive, err := r.Venus.Forget(name)
		if archive != "" {
			r.Log.Warn("A volume has gone, and Vice may lack some of what this node has of it; that is kept in an archive", "volume", name, "archive", archive)
		}
		if err != nil {
			return err
		}
		r.mu.Lock()
		delete(r.keepUntil, name)
		r.mu.Unlock()
		return r.Owners.Release(name)
	})
	if errors.Is(err, publisher.ErrVolumeInUse) || errors.Is(err, errDraining) {
		return retireInterval, nil
	}
	return 0, err
}
