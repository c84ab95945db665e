package maintenance

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/disk"
	"github.com/kubecoda/kubecoda/vice/internal/quota"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// reclaimPatience bounds an upload's wait for a collection. It is then refused, and tried again later.
const reclaimPatience = 10 * time.Second

// accounts are those of the member's pools, and the demands for room that have yet to be met.
type accounts struct {
	mu     sync.Mutex
	byPool map[tree.ID]*quota.Account
	next   *round
	// raised has an element while the next round has needy pools.
	raised chan struct{}
}

// round is one attempt to free room.
type round struct {
	// needy pools have had an upload refused.
	needy map[tree.ID]bool
	// freed can be read once done is closed.
	done  chan struct{}
	freed int64
}

func newRound() *round { return &round{needy: map[tree.ID]bool{}, done: make(chan struct{})} }

func newAccounts() *accounts {
	return &accounts{byPool: map[tree.ID]*quota.Account{}, next: newRound(), raised: make(chan struct{}, 1)}
}

// with calls use on a pool's account, which it opens with r if it is new.
func (a *accounts) with(pool tree.ID, r quota.Reading, use func(*quota.Account)) {
	a.mu.Lock()
	defer a.mu.Unlock()
	use(a.of(pool, r))
}

// of needs the lock held.
func (a *accounts) of(pool tree.ID, r quota.Reading) *quota.Account {
	if a.byPool[pool] == nil {
		a.byPool[pool] = quota.Open(r)
	}
	return a.byPool[pool]
}

func (a *accounts) close(pool tree.ID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.byPool, pool)
}

// demand asks for room. It returns a round that has yet to begin.
func (a *accounts) demand(pool tree.ID) *round {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.next.needy[pool] = true
	select {
	case a.raised <- struct{}{}:
	default:
	}
	return a.next
}

func (a *accounts) beginRound() *round {
	a.mu.Lock()
	defer a.mu.Unlock()
	begun := a.next
	a.next = newRound()
	return begun
}

// reading returns what is known of a pool now.
func (w *Worker) reading(pool tree.ID, room volume.Room) quota.Reading {
	free, _ := w.config.Disk.Usage()
	return quota.Reading{Added: w.config.Chunks.Added(pool), Bytes: room.Bytes, Capacity: room.Capacity, Free: free}
}

func (w *Worker) rooms() (rooms map[tree.ID]volume.Room, err error) {
	err = w.config.Service.View(func(tx *kv.Tx) error {
		rooms = volume.Rooms(tx)
		return nil
	})
	return rooms, err
}

// Admit refuses, with protocol.ErrNoSpace, an upload that a pool's quota has no room for.
func (w *Worker) Admit(ctx context.Context, pool tree.ID, room volume.Room, caller string, bytes int64) error {
	admit := func() (err error) {
		r := w.reading(pool, room)
		w.accounts.with(pool, r, func(a *quota.Account) { err = a.Admit(caller, bytes, r, time.Now()) })
		return err
	}
	if admit() == nil {
		return nil
	}
	w.Reclaim(ctx, pool)
	return admit()
}

// Committed ends a caller's turn to upload, if it has one.
func (w *Worker) Committed(caller string) {
	a := w.accounts
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, account := range a.byPool {
		account.Committed(caller)
	}
}

// Reclaim waits while the member frees what room it can for an upload to a pool, and
// reports whether it has freed any.
func (w *Worker) Reclaim(ctx context.Context, pool tree.ID) (hasFreed bool) {
	w.accounts.with(pool, quota.Reading{}, func(a *quota.Account) { a.Refused(w.config.Chunks.Added(pool), time.Now()) })
	round := w.accounts.demand(pool)
	select {
	case <-round.done:
		return round.freed > 0
	case <-time.After(reclaimPatience):
	case <-ctx.Done():
	}
	return false
}

// runReclaims collects the pools that need room or have gained much garbage. It takes at most half of the time.
func (w *Worker) runReclaims(ctx context.Context) {
	var (
		failure string
		rooms   map[tree.ID]volume.Room
		readAt  uint64 // the entry that was applied last when rooms were read
	)
	for pause := time.Duration(0); sleep(ctx, pause); {
		select {
		case <-w.accounts.raised:
		case <-time.After(tick):
		case <-ctx.Done():
		}
		began := time.Now()
		round := w.accounts.beginRound()
		var err error
		if applied := w.config.Replica.StateMachine().Applied(); applied != readAt {
			if rooms, err = w.rooms(); err == nil {
				readAt = applied
			}
		}
		if err == nil {
			round.freed, err = w.reclaim(ctx, round.needy, rooms)
		}
		close(round.done)
		w.report(ctx, "free room", err, &failure)
		if pause = time.Since(began); err != nil {
			pause = max(4*pause, retryInterval)
		}
	}
}

func (w *Worker) reclaim(ctx context.Context, needy map[tree.ID]bool, rooms map[tree.ID]volume.Room) (freed int64, err error) {
	_, pressure := w.config.Disk.Usage()
	if len(needy) > 0 && pressure == disk.Full {
		freed, err := w.collectAll(ctx, w.policy())
		if _, pressure := w.config.Disk.Usage(); freed > 0 || pressure != disk.Full {
			return freed, err
		}
		freed, pushErr := w.pushOut(ctx, needy, rooms)
		return freed, errors.Join(err, pushErr)
	}
	due := maps.Clone(needy)
	for pool, room := range rooms {
		r := quota.Reading{Added: w.config.Chunks.Added(pool), Bytes: room.Bytes}
		w.accounts.with(pool, r, func(a *quota.Account) {
			if a.IsDue(r, pressure != disk.Roomy) {
				due[pool] = true
			}
		})
	}
	policy := w.policyAt(pressure)
	policy.grace = forever // uploads expire at the scheduled collections
	return w.collect(ctx, slices.Collect(maps.Keys(due)), policy)
}

// pushOut makes the largest uncommitted uploads give way to a needy pool.
func (w *Worker) pushOut(ctx context.Context, needy map[tree.ID]bool, rooms map[tree.ID]volume.Room) (freed int64, err error) {
	pool, yields := w.chooseYielder(needy, rooms)
	if !yields {
		return 0, nil
	}
	w.config.Logger.Warn("the disk is full, so a volume's uncommitted uploads give way to another volume", "pool", pool)
	return w.collect(ctx, []tree.ID{pool}, w.policy())
}

func (w *Worker) chooseYielder(needy map[tree.ID]bool, rooms map[tree.ID]volume.Room) (_ tree.ID, found bool) {
	a := w.accounts
	a.mu.Lock()
	defer a.mu.Unlock()
	largestFirst := slices.SortedFunc(maps.Keys(a.byPool), func(p, q tree.ID) int { return cmp.Compare(a.byPool[q].Pending(), a.byPool[p].Pending()) })
	for pool := range needy {
		account := a.of(pool, quota.Reading{Bytes: rooms[pool].Bytes})
		for _, other := range largestFirst {
			if other != pool && a.byPool[other].YieldTo(account, w.reading(other, rooms[other]), time.Now()) {
				return other, true
			}
		}
	}
	return tree.ID{}, false
}
