// Package monitor asks Venus about its volumes. A volume that hangs holds one
// question of each kind, however often it is asked, and delays no other.
package monitor

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
)

// patience is how long a question may go unanswered before callers give up on it.
const patience = 10 * time.Second

// Monitor is safe for concurrent use.
type Monitor struct {
	cacheDir string
	statuses questions[control.Status]
	hoards   questions[hoardspec.Report]
}

// New returns a monitor of the Venus that has a cache.
func New(cacheDir string) *Monitor { return &Monitor{cacheDir: cacheDir} }

// Client returns a client for other calls about a volume.
func (m *Monitor) Client(volume string) *control.Client {
	return control.At(control.Location{CacheDir: m.cacheDir, Volume: volume})
}

// Status returns a volume's status.
func (m *Monitor) Status(ctx context.Context, volume string) (control.Status, error) {
	return m.statuses.ask(ctx, control.GetStatus, m.Client(volume))
}

// Hoard returns how much of a volume's hoard is cached.
func (m *Monitor) Hoard(ctx context.Context, volume string) (hoardspec.Report, error) {
	return m.hoards.ask(ctx, control.GetHoard, m.Client(volume))
}

// questions are those of one kind that Venus has yet to answer, by volume.
type questions[Answer any] struct{ open sync.Map }

type question[Answer any] struct {
	overdue  time.Time
	answered chan struct{}
	answer   Answer
	err      error
}

func (qs *questions[Answer]) ask(ctx context.Context, call control.Call[control.None, Answer], client *control.Client) (none Answer, err error) {
	value, isOpen := qs.open.LoadOrStore(client.Volume, &question[Answer]{overdue: time.Now().Add(patience), answered: make(chan struct{})})
	q, _ := value.(*question[Answer])
	if !isOpen {
		// To hang up would not free Venus's side, and the next caller would ask again.
		go func() {
			q.answer, q.err = call.Do(context.WithoutCancel(ctx), client, control.None{})
			qs.open.Delete(client.Volume)
			close(q.answered)
		}()
	}
	select {
	case <-q.answered:
		return q.answer, q.err
	case <-time.After(time.Until(q.overdue)):
		return none, fmt.Errorf("volume %q has not answered for over %s", client.Volume, patience)
	case <-ctx.Done():
		return none, ctx.Err()
	}
}
