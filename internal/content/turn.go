package content

import (
	"context"
	"sync"
)

// Turn is an upload's place in a line. It asks what is missing at once, and sends
// that when the upload before it has started all its calls. So the link never
// idles between them, and they end in order. A nil Turn waits for nothing.
type Turn struct {
	// begun is the over of the turn before, and nil for the first.
	begun, taken, over chan struct{}
	taking, ending     sync.Once
}

// FirstTurn starts a line.
func FirstTurn() *Turn { return &Turn{taken: make(chan struct{}), over: make(chan struct{})} }

// Next returns the turn after t.
func (t *Turn) Next() *Turn {
	next := FirstTurn()
	if t != nil {
		next.begun = t.over
	}
	return next
}

// AwaitTaken returns once the turn has begun and has its upload, or has ended.
// That is the time to get the next one ready.
func (t *Turn) AwaitTaken(ctx context.Context) error {
	if t == nil {
		return nil
	}
	select {
	case <-t.taken:
		return t.await(ctx)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// End lets the next turn begin. It is safe to repeat.
func (t *Turn) End() {
	if t.take(); t != nil {
		t.ending.Do(func() { close(t.over) })
	}
}

func (t *Turn) take() {
	if t != nil {
		t.taking.Do(func() { close(t.taken) })
	}
}

func (t *Turn) await(ctx context.Context) error {
	if t.hasBegun() {
		return nil
	}
	select {
	case <-t.begun:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t *Turn) hasBegun() bool {
	if t == nil || t.begun == nil {
		return true
	}
	select {
	case <-t.begun:
		return true
	default:
		return false
	}
}
