package volume

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
	"github.com/kubecoda/kubecoda/venus/internal/mountstate"
)

// Publish logs what programs have written to the files that they still have
// open, as fsync would. It returns the end of the log.
func (v *Volume) Publish() (end changelog.Seq, err error) {
	v.meta.Lock()
	defer v.meta.Unlock()
	for node, f := range v.files {
		err = errors.Join(err, v.publish(node, f))
	}
	return v.meta.Extent().Last, err
}

// Drain returns once Vice has every update that was logged up to end, however
// long that takes.
func (v *Volume) Drain(ctx context.Context, end changelog.Seq) error {
	return v.await(ctx, func(c *cache.Cache) (bool, error) { return !c.Log.Owes(end), nil })
}

// Urge says that a program is waiting for the log to drain.
func (v *Volume) Urge() {
	select {
	case v.urged <- struct{}{}:
	default:
	}
}

// Urged is ready after Urge.
func (v *Volume) Urged() <-chan struct{} { return v.urged }

// await returns once done says so or fails. It asks at every change of the log.
func (v *Volume) await(ctx context.Context, done func(*cache.Cache) (bool, error)) error {
	for {
		changed := v.Changed.Next()
		var isDone bool
		err := v.meta.Read(func(c *cache.Cache) (err error) {
			isDone, err = done(c)
			return err
		})
		if err != nil || isDone {
			return err
		}
		v.Urge()
		select {
		case <-changed:
		case <-time.After(changedRetry):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

var (
	errNoCommits = protocol.Errorf(protocol.ErrUnavailable, "Vice is not committing")
	// ErrHeldBack says that Vice cannot take some updates for now, for lack of room, say.
	ErrHeldBack = errors.New("updates are held back")
)

// awaitCommit waits until the log no longer owes something, for as long as
// there is hope: it fails when the link does, or when nothing can be sent.
func (v *Volume) awaitCommit(ctx context.Context, owes func(*cache.Cache) bool) error {
	var outcome error
	err := v.config.Uplink.Do(ctx, func(ctx context.Context, _ protocol.Service) error {
		outcome = v.await(ctx, func(c *cache.Cache) (bool, error) {
			switch failing := v.outbox.failing; {
			case !owes(c):
				return true, nil
			case !failing.IsZero() && time.Since(failing) > v.config.Patience:
				return false, errNoCommits
			case !v.sending.Load() && !v.outbox.hasPassingHolds():
				return false, ErrHeldBack
			default:
				return false, nil
			}
		})
		return ctx.Err()
	})
	return errors.Join(err, outcome)
}

// Commit returns once Vice has all that programs have written so far, or says
// why it cannot have it now.
func (v *Volume) Commit(ctx context.Context) error {
	end, err := v.Publish()
	if err != nil {
		return err
	}
	return v.awaitCommit(ctx, func(c *cache.Cache) bool { return c.Log.Owes(end) })
}

// commitObject is Commit for the updates of one object, which is given by its
// Node or else by its ID.
func (v *Volume) commitObject(ctx context.Context, node Node, id tree.ID) error {
	v.meta.Lock()
	end := v.meta.Extent().Last
	v.meta.Unlock()
	owes := func(c *cache.Cache) bool {
		if e := c.ByNode(node); e != nil {
			id = e.ID()
		}
		return c.Log.OwesFor(id, end)
	}
	err := v.awaitCommit(ctx, owes)
	if errors.Is(err, ErrHeldBack) { // perhaps only by a file that is still being written
		if _, err = v.Publish(); err == nil {
			err = v.awaitCommit(ctx, owes)
		}
	}
	return err
}

// once is Mount.Once. With WriteThrough, what the receipt names is then committed.
func (v *Volume) once(ctx context.Context, update func(mountstate.Sign) error) (r mountstate.Receipt, isRepeat bool, err error) {
	r, isRepeat, err = v.Mount.Once(ctx, update)
	if err == nil {
		v.writeThrough(ctx, r.Node, r.Object)
	}
	return r, isRepeat, err
}

// writeThrough is commitObject if the volume wants that. If the commit cannot
// be had, the update is in the log all the same.
func (v *Volume) writeThrough(ctx context.Context, node Node, id tree.ID) {
	if node == 0 && id.IsZero() || v.Settings().WriteMode != protocol.WriteThrough {
		return
	}
	if err := v.commitObject(ctx, node, id); err != nil {
		v.config.Logger.Debug("writing back instead of through", "error", err)
	}
}

// Flush is called when a program closes a descriptor that can write. With
// WriteThrough it returns once Vice has the file.
func (v *Volume) Flush(ctx context.Context, node Node) error {
	if v.isTorn(node) {
		return syscall.EIO
	} else if v.Settings().WriteMode != protocol.WriteThrough {
		return nil
	}
	v.meta.Lock()
	var err error
	// A shell closes one copy of a descriptor before anything is written to another.
	if f := v.files[node]; f.isWritten() {
		err = v.noteWrites(node, f)
	}
	v.meta.Unlock()
	if err == nil {
		v.writeThrough(ctx, node, tree.ID{})
	}
	return err
}
