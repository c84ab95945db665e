// Package transfer is what a program needs to read and write a volume at Vice with
// no cache and no mount: calls that outlast a failed link, batches, and progress.
// Packages archive and files are built on it.
package transfer

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Outage is how long a call waits for Vice to come back, as from an election. With the
// time that it takes to notice a silent link, that is under a minute.
const Outage = 25 * time.Second

// Dial makes a connection to Vice, which hangUp ends. An error that is a
// protocol.ErrUnavailable means that it is worth calling again.
type Dial func(ctx context.Context) (vice protocol.Service, hangUp func(), err error)

// Options say how a Volume deals with an outage.
type Options struct {
	// Patience is how long a call goes on trying after its first failure; Outage if zero.
	Patience time.Duration
	// Lost, unless nil, hears of each connection that fails.
	Lost func(error)
}

// Volume is one volume at Vice. It repeats each call that is safe to repeat while Vice
// is unavailable, on a new connection. It is safe for concurrent use.
type Volume struct {
	// State is the volume as it was at the start. Reads are from that stamp or a later one.
	State protocol.Volume

	dial    Dial
	options Options

	// dialling is held while a connection is made, so that the calls share one.
	dialling sync.Mutex
	mu       sync.Mutex
	current  *connection
	stamp    uint64 // of the last commit, so that reads see it
}

type connection struct {
	vice   protocol.Service
	hangUp func()
}

// On returns a volume of a Service that reconnects by itself.
func On(vice protocol.Service, state protocol.Volume) *Volume {
	dial := func(context.Context) (protocol.Service, func(), error) { return vice, func() {}, nil }
	return &Volume{State: state, dial: dial, options: Options{Patience: Outage}, current: &connection{vice, func() {}}}
}

// Open connects to the named volume. It fails at once if Vice is out of reach.
func Open(ctx context.Context, dial Dial, name string, options Options) (*Volume, error) {
	if options.Patience == 0 {
		options.Patience = Outage
	}
	v := &Volume{dial: dial, options: options}
	_, err := v.connect(ctx)
	if err == nil {
		v.State, err = persist(ctx, v, func(vice protocol.Service) (protocol.Volume, error) { return vice.Volume(ctx, name) })
	}
	if err != nil {
		v.Close()
		return nil, err
	}
	return v, nil
}

// Close ends the connection.
func (v *Volume) Close() { v.drop(v.connection()) }

func (v *Volume) connection() *connection {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.current
}

func (v *Volume) connect(ctx context.Context) (*connection, error) {
	v.dialling.Lock()
	defer v.dialling.Unlock()
	if c := v.connection(); c != nil {
		return c, nil
	}
	vice, hangUp, err := v.dial(ctx)
	if err != nil {
		return nil, err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.current = &connection{vice, hangUp}
	return v.current, nil
}

// drop ends c, and reports whether it was still in use.
func (v *Volume) drop(c *connection) bool {
	v.mu.Lock()
	isCurrent := c != nil && c == v.current
	if isCurrent {
		v.current = nil
	}
	v.mu.Unlock()
	if isCurrent {
		c.hangUp()
	}
	return isCurrent
}

// attempt makes a call once.
func attempt[T any](ctx context.Context, v *Volume, call func(protocol.Service) (T, error)) (result T, _ error) {
	c, err := v.connect(ctx)
	if err != nil {
		return result, err
	}
	result, err = call(c.vice)
	if ctx.Err() == nil && errors.Is(err, protocol.ErrUnavailable) && v.drop(c) && v.options.Lost != nil {
		v.options.Lost(err)
	}
	return result, err
}

// persist repeats an idempotent call while Vice is unavailable.
func persist[T any](ctx context.Context, v *Volume, call func(protocol.Service) (T, error)) (T, error) {
	var deadline time.Time
	for pause := 50 * time.Millisecond; ; pause = min(2*pause, 2*time.Second) {
		result, err := attempt(ctx, v, call)
		if deadline.IsZero() {
			deadline = time.Now().Add(v.options.Patience)
		}
		switch {
		case err != nil && ctx.Err() != nil:
			return result, ctx.Err()
		case !errors.Is(err, protocol.ErrUnavailable) || time.Now().After(deadline):
			return result, err
		}
		select {
		case <-time.After(pause/2 + rand.N(pause)):
		case <-ctx.Done():
			return result, ctx.Err()
		}
	}
}

func (v *Volume) leastStamp() uint64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	return max(v.stamp, v.State.Stamp)
}

// Survey lists the first of dirs, as many of the others as fit in an answer, and then the
// directories below them up to more objects. See protocol.Service.
func (v *Volume) Survey(ctx context.Context, dirs []tree.ID, more int) ([]Listing, error) {
	dirs = dirs[:min(len(dirs), protocol.MaxSurveyDirs)]
	found, err := persist(ctx, v, func(vice protocol.Service) ([]protocol.Listing, error) {
		return vice.Survey(ctx, v.State.ID, dirs, more, v.leastStamp())
	})
	listings := make([]Listing, len(found))
	for i, listing := range found {
		listings[i] = listingOf(listing)
	}
	return listings, err
}

// List returns one directory.
func (v *Volume) List(ctx context.Context, dir tree.ID) (Listing, error) {
	listings, err := v.Survey(ctx, []tree.ID{dir}, 0)
	if err != nil {
		return Listing{}, err
	}
	return listings[0], nil
}

// Commit sends a batch, which takes effect once however often it has to be sent.
func (v *Volume) Commit(ctx context.Context, batch protocol.Batch) (protocol.Outcome, error) {
	outcome, err := persist(ctx, v, func(vice protocol.Service) (protocol.Outcome, error) {
		return protocol.Commit(ctx, vice, v.State.ID, batch)
	})
	v.mu.Lock()
	defer v.mu.Unlock()
	v.stamp = max(v.stamp, outcome.Stamp)
	return outcome, err
}

// Conflicts returns the volume's conflict records, oldest first.
func (v *Volume) Conflicts(ctx context.Context) ([]protocol.Conflict, error) {
	return persist(ctx, v, func(vice protocol.Service) ([]protocol.Conflict, error) { return vice.Conflicts(ctx, v.State.ID) })
}

// KeptFiles returns the differences of a conflict about a set of changes.
func (v *Volume) KeptFiles(ctx context.Context, conflict tree.ID) ([]protocol.KeptFile, error) {
	return persist(ctx, v, func(vice protocol.Service) ([]protocol.KeptFile, error) {
		return vice.KeptFiles(ctx, v.State.ID, conflict)
	})
}

// Resolve closes a conflict as a person has decided. It is not repeated.
func (v *Volume) Resolve(ctx context.Context, resolution protocol.Resolution) error {
	_, err := attempt(ctx, v, func(vice protocol.Service) (struct{}, error) {
		return struct{}{}, vice.Resolve(ctx, v.State.ID, resolution)
	})
	return err
}

// Chunks returns the volume's chunks.
func (v *Volume) Chunks() content.Store { return chunks{v} }

type chunks struct{ v *Volume }

func (c chunks) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	return persist(ctx, c.v, func(vice protocol.Service) ([]content.Chunk, error) { return vice.Chunks(c.v.State.ID).Get(ctx, refs) })
}

func (c chunks) Has(ctx context.Context, refs []content.Ref) ([]bool, error) {
	return persist(ctx, c.v, func(vice protocol.Service) ([]bool, error) { return vice.Chunks(c.v.State.ID).Has(ctx, refs) })
}

func (c chunks) Put(ctx context.Context, all []content.Chunk) error {
	_, err := persist(ctx, c.v, func(vice protocol.Service) (struct{}, error) {
		return struct{}{}, vice.Chunks(c.v.State.ID).Put(ctx, all)
	})
	return err
}

// Pace implements content.Paced. Between connections it has calls be small, since the link is poor.
func (c chunks) Pace(sending bool) content.Pace {
	if current := c.v.connection(); current != nil {
		return content.PaceOf(current.vice.Chunks(c.v.State.ID), sending)
	}
	return content.Pace{CallBytes: content.MaxChunk, Calls: content.PaceOf(nil, sending).Calls}
}
