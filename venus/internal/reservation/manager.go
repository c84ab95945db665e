package reservation

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"reflect"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/link"
	"github.com/kubecoda/kubecoda/venus/internal/notify"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// Uplink is the volume's way to Vice.
type Uplink interface {
	Do(ctx context.Context, call link.Call) error
	// Use is Do for a call that lasts as long as its connection.
	Use(ctx context.Context, call link.Call) error
	// SetHolder makes every call name holder, including those that are under way.
	SetHolder(holder tree.ID)
}

// Config is what a Manager works with.
type Config struct {
	Node   string
	Volume *volume.Volume
	Uplink Uplink
	Mint   *tree.Mint
	// Record is the last one saved, and Save stores the next durably.
	Record Record
	Save   func(Record) error
	// IsInUse reports whether a pod on this node has a claim.
	IsInUse func(claim string) bool
	Logger  *slog.Logger
}

// Manager has one volume's reservations. It is safe for concurrent use.
type Manager struct {
	config  Config
	changed notify.Signal
	// asking is held during a request, so that answers are applied in order.
	asking *semaphore.Weighted

	mu     sync.Mutex
	record Record
	// confirmed is the last Sequence that Vice has answered.
	confirmed uint64
	// due has the claims that this node is to give up once they are idle: those that another node
	// has asked for, and those that have come too late for the pod that asked here.
	due map[string]bool
	// starting counts, by claim, the pods between Reserve and its done. starts counts all such calls.
	starting map[string]int
	starts   uint64
}

// New returns a Manager, which Run makes work. Call it before the volume makes any call to Vice.
func New(config Config) *Manager {
	m := &Manager{config: config, record: config.Record, asking: semaphore.NewWeighted(1), starting: map[string]int{}}
	// A cache that is moved or copied to a node of another name brings no claim with it. It stays
	// the old holder until it reserves one, so that its log is kept aside if that has been preempted.
	if m.record.Node != config.Node {
		m.record.Claims = nil
	}
	config.Uplink.SetHolder(m.record.Holder)
	return m
}

// Record returns the present record, which the caller must not change.
func (m *Manager) Record() Record {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.record
}

// update changes the record, and only once the change is stored. edit runs with m.mu held.
func (m *Manager) update(edit func(*Record)) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	next := m.record.clone()
	if edit(&next); reflect.DeepEqual(next, m.record.clone()) {
		return nil
	}
	if err := m.config.Save(next); err != nil {
		return err
	}
	m.record = next
	m.config.Uplink.SetHolder(next.Holder)
	m.changed.Raise()
	return nil
}

// isIdle reports whether no pod has a claim or is about to get it. The caller holds m.mu.
func (m *Manager) isIdle(claim string) bool {
	return m.starting[claim] == 0 && !m.config.IsInUse(claim)
}

// ask tells Vice which claims the node has or wants, and takes note of the answer.
func (m *Manager) ask(ctx context.Context, vice protocol.Service, preempt tree.ID) (map[string]protocol.Reservation, error) {
	if err := m.asking.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer m.asking.Release(1)
	for {
		record := m.Record()
		request := record.request(preempt)
		answer, err := vice.Reserve(ctx, m.config.Volume.ID(), request)
		if err != nil {
			return nil, errors.Join(err, m.NoteFailure(err))
		}
		switch {
		case answer.Sequence > request.Sequence:
			if err := m.update(func(r *Record) { r.skipPast(answer.Sequence) }); err != nil {
				return nil, err
			}
		case preempt.IsZero() && record.hasLostPreemption(answer): // Vice has gone back in time
			preempt = record.Ousted
		default:
			return answer.Claims, m.update(func(r *Record) { m.learn(r, request, answer) })
		}
	}
}

// learn applies Vice's answer to a request. The caller holds m.mu.
func (m *Manager) learn(r *Record, request protocol.ReserveRequest, answer protocol.Reservations) {
	m.confirmed, m.due = request.Sequence, map[string]bool{}
	m.changed.Raise()
	r.Ousted = cmp.Or(request.Preempt, r.Ousted)
	r.IsInherited, r.IsDoubted = false, r.IsDoubted && request.Sequence != r.Sequence
	for _, claim := range request.Claims {
		wasHeld, isListed := r.Claims[claim]
		if !isListed {
			continue
		}
		held := answer.Claims[claim]
		isOwn := held.Holder == r.Holder
		r.Claims[claim] = isOwn && wasHeld
		m.due[claim] = isOwn && (held.IsWanted || !wasHeld)
		if wasHeld && !isOwn { // the volume is inherited, or Vice has gone back in time
			m.config.Logger.Warn("Vice has given another node a claim that this one has used", "claim", claim, "node", held.Node)
		}
	}
}

// Doubt keeps the node from using any claim until Vice has said that it has not been preempted.
func (m *Manager) Doubt() error {
	return m.update(func(r *Record) {
		r.IsInherited = false
		if len(r.Claims) > 0 {
			r.IsDoubted = true
			r.Sequence++ // so that no answer which is on its way counts
		}
	})
}

// NoteFailure takes note if a call to Vice has failed because the node has been preempted.
func (m *Manager) NoteFailure(failure error) error {
	if !errors.Is(failure, protocol.ErrPreempted) {
		return nil
	}
	return m.update(func(r *Record) { r.IsPreempted, r.Claims = true, nil })
}
