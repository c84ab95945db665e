package upload

import (
	"context"
	"errors"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

// Urge says that a program is waiting for the log to drain.
func (o *Outbox) Urge() {
	select {
	case o.urged <- struct{}{}:
	default:
	}
}

// Drain returns once Vice has every update that was logged up to end, however long that takes.
func (o *Outbox) Drain(ctx context.Context, end changelog.Seq) error {
	return o.await(ctx, func(c *cache.Cache) (bool, error) { return !c.Log.Owes(end), nil })
}

var (
	errNoCommits = protocol.Errorf(protocol.ErrUnavailable, "Vice is not committing")
	// ErrHeldBack says that Vice cannot take some updates for now, for lack of room, say.
	ErrHeldBack = errors.New("updates are held back")
)

// AwaitCommit waits until the log no longer owes something, for as long as there is hope.
// It fails when nothing can be sent, and when sending has been failing for patience.
func (o *Outbox) AwaitCommit(ctx context.Context, patience time.Duration, owes func(*cache.Cache) bool) error {
	o.awaiting.Add(1)
	defer o.awaiting.Add(-1)
	return o.await(ctx, func(c *cache.Cache) (bool, error) {
		switch {
		case !owes(c):
			return true, nil
		case o.failures.last.Sub(o.failures.first) > patience && time.Since(o.failures.last) < patience:
			return false, errNoCommits
		case !o.IsSending():
			return false, ErrHeldBack
		default:
			return false, nil
		}
	})
}

// await returns once isDone says so or fails. It asks at every change of the log.
func (o *Outbox) await(ctx context.Context, isDone func(*cache.Cache) (bool, error)) error {
	for {
		changed, stalled := o.changed.Next(), o.stalled.Next()
		var done bool
		err := o.meta.Read(func(c *cache.Cache) (err error) {
			done, err = isDone(c)
			return err
		})
		if err != nil || done {
			return err
		}
		o.Urge()
		select {
		case <-changed:
		case <-stalled:
		case <-time.After(changedRetry):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
