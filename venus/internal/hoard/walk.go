package hoard

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/fetch"
	"github.com/kubecoda/kubecoda/venus/internal/space"
)

// kind is what a job does.
type kind int

const (
	listDirs kind = iota
	fetchSmall
	fetchLarge
)

// lanes says how many jobs of each kind run at a time.
var lanes = [...]int{listDirs: 1, fetchSmall: 2, fetchLarge: 4}

// job lists or fetches objects in the background.
type job struct {
	kind     kind
	priority int
	objects  []tree.ID
	// bytes is the room that it has been granted.
	bytes  int64
	cancel context.CancelFunc
	// failed holds the objects that it has failed on, and err what has stopped it.
	failed map[tree.ID]error
	err    error
}

// failure keeps an object from being tried again too soon.
type failure struct {
	err   error
	tries int
	delay time.Duration
	retry time.Time
}

// walker is the state of one walk.
type walker struct {
	*Hoard

	ctx   context.Context
	jobs  []*job
	ended chan *job
	// taken holds the objects of the jobs.
	taken map[tree.ID]bool
}

// walk brings the cache to the thesis's equilibrium, or as near as it can. Its
// first phase, which recomputes priorities, is not needed: they are worked out
// when they are compared.
func (h *Hoard) walk(ctx context.Context) error {
	select {
	case h.walking <- struct{}{}:
		defer func() { <-h.walking }()
	case <-ctx.Done():
		return ctx.Err()
	}
	w := &walker{Hoard: h, ctx: traffic.With(ctx, traffic.Hoard), ended: make(chan *job), taken: map[tree.ID]bool{}}
	defer w.stop(func(*job) bool { return true })
	for {
		hoardDirty := h.Volume.HoardDirty.Next()
		if err := w.schedule(); err != nil {
			return err
		}
		if len(w.jobs) == 0 {
			if goesOn, err := w.giveUp(); err != nil || !goesOn {
				return err
			}
			continue
		}
		var gathered <-chan time.Time
		for isDue := false; !isDue; {
			select {
			case j := <-w.ended:
				if err := w.finish(j); err != nil {
					return err
				}
				isDue = true
			case <-hoardDirty:
				hoardDirty, gathered = nil, time.After(gather)
			case <-gathered:
				isDue = true
			}
		}
	}
}

// schedule starts the jobs that may start. Files wait until all directories are listed.
func (w *walker) schedule() error {
	if _, err := w.shed(0, space.AboveHoards); err != nil {
		return err
	}
	if err := w.settle(w.ctx); err != nil {
		return err
	}
	if err := w.trySwitch(); err != nil {
		return err
	}
	wants, err := w.review()
	if err != nil || w.isFull(listDirs) {
		return err
	}
	if wants > 0 && !w.Uplink.IsConnected() {
		return protocol.ErrUnavailable
	}
	short := map[int]bool{}
	if wants > 0 {
		if err = w.startListing(short); err == nil && !w.isFull(listDirs) {
			err = w.startFetching(short)
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.short = short
	return err
}

// review forgets the failures that no longer matter, and counts the wants.
func (w *walker) review() (wants int64, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	err = w.read(func(c *cache.Cache, _ *book) error {
		wants = c.Totals.Wants
		maps.DeleteFunc(w.failures, func(id tree.ID, _ failure) bool { return c.Entry(id) == nil || !c.Entry(id).IsWanted() })
		return nil
	})
	return wants, err
}

func (w *walker) running(k kind) (n int) {
	for _, j := range w.jobs {
		if j.kind == k {
			n++
		}
	}
	return n
}

func (w *walker) isFull(k kind) bool { return w.running(k) >= lanes[k] }

func (w *walker) start(j *job, work func(context.Context) (map[tree.ID]error, error)) {
	ctx, cancel := context.WithCancel(w.ctx)
	j.cancel, w.jobs = cancel, append(w.jobs, j)
	for _, id := range j.objects {
		w.taken[id] = true
	}
	go func() {
		j.failed, j.err = work(ctx)
		w.ended <- j
	}()
}

// finish takes in a job that has ended, and returns an error if the walk cannot go on.
func (w *walker) finish(j *job) error {
	j.cancel()
	w.jobs = slices.DeleteFunc(w.jobs, func(other *job) bool { return other == j })
	for _, id := range j.objects {
		delete(w.taken, id)
	}
	if errors.Is(j.err, context.Canceled) {
		return w.ctx.Err()
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if j.kind == listDirs {
		w.progress.isPlanned = false // the next version may take in what has been listed
	}
	for id, err := range j.failed {
		w.Space.NoteFailure(err)
		// A program may let go of a file at any time, and asking costs nothing.
		delay := firstRetry
		if !errors.Is(err, fetch.ErrInUse) {
			delay = max(firstRetry, min(2*w.failures[id].delay, w.Interval))
		}
		w.failures[id] = failure{err: err, tries: w.failures[id].tries + 1, delay: delay, retry: time.Now().Add(delay)}
	}
	return j.err
}

// stop ends the jobs that are doomed, and waits for them.
func (w *walker) stop(isDoomed func(*job) bool) {
	for _, j := range w.jobs {
		if isDoomed(j) {
			j.cancel()
		}
	}
	for slices.ContainsFunc(w.jobs, isDoomed) {
		_ = w.finish(<-w.ended) // what lasts stops the next job too
	}
}
