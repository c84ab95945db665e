package locker

import (
	"context"
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// Unlock gives up the bytes of span in those locks on a file that match. Programs on this node
// can have them at once, and those on others once finish has returned. It cannot fail: what Vice
// cannot be told now, it is told when the log has drained.
func (l *Locker) Unlock(node volume.Node, match func(Lock) bool, span protocol.Lock) (finish func(context.Context)) {
	var hasAny bool
	if l.edit(func() { hasAny = len(l.files) > 0 }); !hasAny {
		return func(context.Context) {}
	}
	about := l.gate.File(node)
	f := l.open(node, about.ID)
	// A recall that finds the lock gone must find this.
	if l.heldThrough(node).guardsWrites() {
		l.gate.Holder.NoteRelease(about.Path)
	}
	var gone table
	l.change(f, func() {
		gone = slices.DeleteFunc(slices.Clone(f.held), func(held Lock) bool { return !match(held) || held.End < span.Start || held.Start > span.End })
		if f.held = f.held.without(match, span); gone.guardsWrites() {
			f.releases++
		}
	})
	if len(gone) == 0 {
		l.leave(f)
		return func(context.Context) {}
	}
	l.save(f)
	f.released.Raise()
	return func(ctx context.Context) {
		defer l.leave(f)
		var isBehind bool
		if l.edit(func() { isBehind = f.isBehind() }); isBehind {
			_, _ = l.reconcile(ctx, f) // Run tries again
		}
	}
}

// UnlockAll gives up every lock, for a mount that has ended.
func (l *Locker) UnlockAll() {
	for _, f := range l.find(func(*file) bool { return true }) {
		l.change(f, func() { f.held, f.releases = nil, f.releases+1 })
		l.save(f)
		f.released.Raise()
		l.leave(f)
	}
}
