package upload

import (
	"context"
	"fmt"
	"slices"
	"sort"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

// A batch that Vice calls invalid would fail for ever, and Vice does not say for which record.
// So its epoch is halved, and each half is committed by itself, until an invalid one cannot be
// divided. That is saved on the node, and leaves the log as if Vice had preferred its own state.

// commitValid commits what is valid of a frozen epoch, which Vice has refused with invalid.
func (o *Outbox) commitValid(ctx context.Context, vice protocol.Service, e *Epoch, batch changelog.Frozen, invalid error) (uncached []tree.ID, err error) {
	// A server that refuses whatever this node sends must not empty its log.
	if _, err := protocol.Commit(ctx, vice, o.config.ID, protocol.Batch{ID: o.config.Mint.Next(), Node: o.config.Node}); err != nil {
		return nil, err
	}
	halves, err := o.halve(e)
	if err != nil {
		return nil, err
	}
	for _, half := range halves {
		more, err := o.Commit(ctx, vice, half)
		if uncached = append(uncached, more...); err != nil {
			return uncached, err
		}
	}
	if len(halves) > 0 {
		return uncached, nil
	}
	if err := o.config.SetAside(batch.Batch.Records, invalid); err != nil {
		return nil, fmt.Errorf("%w; and saving those changes: %w", invalid, err)
	}
	if _, err := o.settle(e, batch, protocol.Outcome{}); err != nil {
		return nil, err
	}
	return nil, ErrCutAgain // the later epochs may build on what has gone
}

// halve puts two epochs in the place of a frozen one that Vice cannot have committed, unless
// it cannot be divided. One that an earlier process has frozen is cut again instead.
func (o *Outbox) halve(e *Epoch) (halves []*Epoch, err error) {
	o.meta.Lock()
	defer o.meta.Unlock()
	err = o.meta.Update(func(c *cache.Cache) error {
		first, second := o.halvesOf(c, e.entries)
		switch {
		case e.isResumed:
			halves = []*Epoch{e.part(e.entries)}
		case len(first) > 0 && len(second) > 0:
			halves = []*Epoch{e.part(first), e.part(second)}
		default:
			return nil
		}
		c.Log.Thaw(nil)
		return nil
	})
	if err != nil || len(halves) == 0 {
		return nil, err
	}
	at := slices.Index(o.epochs, e)
	o.epochs = slices.Replace(o.epochs, at, at+1, halves...)
	if e.isResumed {
		return nil, ErrCutAgain
	}
	return halves, nil
}

// part returns an uploaded epoch of some of e's entries.
func (e *Epoch) part(entries []changelog.Entry) *Epoch {
	part := &Epoch{state: uploaded, entries: entries, isLive: true, limits: e.limits}
	for _, file := range e.files {
		if file.seq == 0 || part.has(file.seq) {
			part.files = append(part.files, file)
		}
	}
	return part
}

// halvesOf divides entries so that the first can be committed without the second. One of them
// is empty if there is no way. A file stays with its contents, and an atomic step stays whole.
func (o *Outbox) halvesOf(c *cache.Cache, entries []changelog.Entry) (first, second []changelog.Entry) {
	isLoose := func(entry changelog.Entry) bool {
		return entry.Record.Op == tree.OpSet && entry.Record.Attribute.IsExtended() && entry.Steps.First == 0
	}
	// Nothing depends on an extended attribute, so one costs its file nothing.
	for _, entry := range entries {
		if isLoose(entry) {
			second = append(second, entry)
		} else {
			first = append(first, entry)
		}
	}
	if len(first) == 0 {
		return second[:len(second)/2], second[len(second)/2:]
	} else if len(second) > 0 {
		return first, second
	}

	objects, ties := objectsOf(entries), tiesOf(c, o.config.Blobs, entries)
	without := func(late []tree.ID) (going, left []changelog.Entry) {
		isLate := map[tree.ID]bool{}
		for _, id := range late {
			isLate[id] = true
		}
		return overtake(entries, nil, ties, isLate, c)
	}
	// The fewer objects are left behind, the more entries can go.
	half := len(objects) / 2
	more := sort.Search(len(objects)-half, func(more int) bool {
		going, _ := without(objects[half+more:])
		return len(going) > 0
	})
	if first, second = without(objects[half+more:]); len(second) > 0 {
		return first, second
	}
	return without(objects[:1])
}

// objectsOf returns the objects that entries change, each once, in the log's order.
func objectsOf(entries []changelog.Entry) (objects []tree.ID) {
	met := map[tree.ID]bool{}
	for _, entry := range entries {
		if id := entry.Record.Object; !met[id] {
			objects, met[id] = append(objects, id), true
		}
	}
	return objects
}
