// Package holder has the delegations that a node holds on one volume. It asks Vice for
// those that calls need, hands them over when they are recalled, and bounds every wait.
// It knows paths and rights, and nothing of files.
package holder

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/notify"
)

// Uplink is the volume's way to Vice.
type Uplink interface {
	// IsStrong reports whether the node is connected, has caught up, and is not weak.
	IsStrong() bool
	// Changed returns a channel that is closed when IsStrong may have changed.
	Changed() <-chan struct{}
	// Use runs a call that lasts as long as the connection.
	Use(ctx context.Context, call func(context.Context, protocol.Service) error) error
	// Poke asks the servers for a sign of life.
	Poke()
	// HasAnswered reports whether servers that have or could elect a leader have been heard since then.
	HasAnswered(since time.Time) bool
}

// Activity is what programs are doing where another node wants to work.
type Activity int

// The activities, by how strongly they speak against a hand-over.
const (
	Idle Activity = iota
	// Locked programs have held locks for a while.
	Locked
	// Busy programs have just taken a lock or begun a file, and are likely to finish soon.
	Busy
	// InTransaction programs have files in a state that the log does not send, and hold a lock
	// that keeps other writers out.
	InTransaction
)

// ErrNotYet says that the log cannot be sent until a program has done more.
var ErrNotYet = errors.New("a command is still making its changes")

// Volume is what delegations are about. The Holder calls it with no lock of its own held.
type Volume interface {
	// Reconnected is called after each outage, before any delegation is asked for.
	Reconnected()
	// CatchUp learns Vice's changes up to stamp.
	CatchUp(ctx context.Context, stamp uint64) error
	Activity(wanted []delegation.Scope) Activity
	// Unsent calls visit for the path of each change that Vice lacks.
	Unsent(visit func(delegation.Path)) error
	// InUse calls visit for each file that is locked, or open for writing.
	InUse(visit func(delegation.Path))
	// Send returns once Vice has the changes so far, with the unfinished files in wanted.
	// It may fail with ErrNotYet.
	Send(ctx context.Context, wanted []delegation.Scope) error
	// LeaseLocks has Vice know the locks that wanted conflicts with.
	LeaseLocks(ctx context.Context, wanted []delegation.Scope) error
}

// Config is what a Holder works with.
type Config struct {
	ID tree.ID
	// Node is the name of this machine.
	Node   string
	Uplink Uplink
	Volume Volume
	Logger *slog.Logger
}

// Holder is safe for concurrent use. Run makes it work.
type Holder struct {
	config  Config
	session tree.Session
	// changed is raised when a call or a recall that waits may be able to go on.
	changed notify.Signal
	// grants counts the delegations that have become usable, and losses the times that any has shrunk or gone.
	grants, losses atomic.Uint64
	// reviewing is held while the node goes from cut off to connected, or back.
	reviewing sync.Mutex

	mu sync.Mutex
	// isConnected follows Uplink.IsStrong.
	isConnected bool
	held        []*held
	requests    []*request
	recalls     []*recall
	uses        map[*Use]struct{}
	lastID      uint64
	// grantsHeard numbers Vice's grants. newest is the last of them that the node has caught up with.
	grantsHeard uint64
	newest      *held
	// directories are where calls have worked lately.
	directories recent
	// released are the names that programs have removed, and the files that they have unlocked. The
	// log may have no trace of that, yet the next node to take one must see the changes made before.
	released recent
	// releasedSent is a count of released. Vice has every change that was made before that release.
	releasedSent uint64
	// lastWait is how long the last request took.
	lastWait time.Duration
	stream   stream
	silence  silence
}

// held is a delegation, once the node has caught up with its grant.
type held struct {
	delegation.Grant
	// number is its place among the grants that the node has heard.
	number uint64
	// usedAt is when it last covered a call.
	usedAt time.Time
	// During its turn, calls that follow each other within pace go before recalls. Nodes that all
	// keep working in one place would otherwise spend their time on hand-overs.
	turn, pace time.Duration
	// turnBegan is when its first call ended, or zero. That call may first have to fetch a file.
	turnBegan time.Time
}

// request is a delegation that has been asked for, and is not yet usable.
type request struct {
	delegation.Request
	since time.Time
	// node is the one that Vice last said it waits for.
	node string
	// callers counts the calls that wait for the request.
	callers int
	// grant is set once Vice has answered. pin then keeps recalls waiting until the callers have had their turn.
	grant *held
	pin   *Use
}

// New returns a Holder that holds nothing.
func New(config Config) *Holder {
	return &Holder{
		config: config, session: tree.NewMint().Next().Session(), uses: map[*Use]struct{}{},
		directories: recent{most: 64}, released: recent{most: 4096},
	}
}

// Use is a call that is under way within delegations. They are not handed over before it ends.
// A nil Use stands for a call that has none.
type Use struct {
	holder *Holder
	needs  []delegation.Scope
	// by is the delegation that covers the first of needs.
	by *held
	// newest was the node's newest delegation when the call began. Its list of locked files holds
	// for the older delegations too, whose own lists lack files that have since been moved into them.
	newest *held
	// isLingering is set once the call has ended, and is about to be made again.
	isLingering bool
}

// Grants counts the delegations that the node has got. While it stays the same, no other
// connected node has changed anything that the node's delegations cover.
func (h *Holder) Grants() uint64 { return h.grants.Load() }

// Losses counts the times that the node has lost any part of a delegation.
func (h *Holder) Losses() uint64 { return h.losses.Load() }

// IsConnected reports whether the node takes part in sharing: it is neither cut off nor weak.
func (h *Holder) IsConnected() bool {
	h.review()
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.isConnected && !h.isSilent()
}

// Begin returns a Use that covers what needs returns, or nil if the call is to go on without
// one. It calls needs again whenever the node has caught up with another. It fails only if ctx ends.
func (h *Holder) Begin(ctx context.Context, needs func() []delegation.Scope) (*Use, error) {
	c := caller{Holder: h}
	defer c.leave()
	for {
		grants := h.Grants()
		if c.needs = needs(); len(c.needs) == 0 {
			return nil, nil
		}
		use, changed := c.admit(grants)
		if use != nil {
			return use, nil
		}
		if changed == nil {
			continue
		}
		if !h.IsConnected() || !c.ask() {
			return nil, nil
		}
		if !c.wait(ctx, changed) {
			return nil, ctx.Err()
		}
	}
}

// TryBegin is Begin that returns nil where that would ask or wait.
func (h *Holder) TryBegin(needs ...delegation.Scope) *Use {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.isRecalled(needs) {
		return nil
	}
	return h.use(needs)
}

// use starts a use if needs are covered. The caller holds h.mu.
func (h *Holder) use(needs []delegation.Scope) *Use {
	var first *held
	now := time.Now()
	for _, need := range slices.Backward(needs) {
		if first = h.covering(need); first == nil {
			return nil
		}
		first.usedAt = now
	}
	for _, need := range needs {
		h.directories.add(need.Path.Parent())
		for _, r := range h.recalls {
			r.inUse.add(need.Path)
		}
	}
	use := &Use{holder: h, needs: needs, by: first, newest: h.newest}
	h.uses[use] = struct{}{}
	return use
}

// covering returns the newest delegation that covers need, or nil. The caller holds h.mu.
func (h *Holder) covering(need delegation.Scope) *held {
	for _, d := range slices.Backward(h.held) {
		if d.Covers(need) {
			return d
		}
	}
	return nil
}

// Holds reports whether a delegation covers need, and no recall is taking it away.
func (h *Holder) Holds(need delegation.Scope) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.covering(need) != nil && !h.isRecalled([]delegation.Scope{need})
}

// NoteRelease says that a program has removed a name or given up a lock. Another node that
// takes either next must see all that this one has written before.
func (h *Holder) NoteRelease(path delegation.Path) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.held) == 0 {
		return
	}
	h.released.add(path)
	for _, r := range h.recalls { // they may have read released already
		r.inUse.add(path)
	}
}

// End ends the call.
func (u *Use) End() {
	if u == nil {
		return
	}
	u.holder.mu.Lock()
	defer u.holder.mu.Unlock()
	u.holder.end(u)
}

// end needs h.mu held.
func (h *Holder) end(u *Use) {
	delete(h.uses, u)
	if u.by != nil {
		u.by.usedAt = time.Now()
		u.by.turnBegan = cmp.Or(u.by.turnBegan, u.by.usedAt)
	}
	if slices.ContainsFunc(h.recalls, func(r *recall) bool { return r.stage == closed && r.concerns(u.needs) }) {
		h.changed.Raise()
	}
}

// EndTurn lets recalls go before further calls, since those would be in vain.
func (u *Use) EndTurn() {
	if u == nil {
		return
	}
	u.holder.mu.Lock()
	defer u.holder.mu.Unlock()
	u.by.turn = 0
}

// lingerFor bounds the wait for a call that is to be made again.
const lingerFor = 200 * time.Millisecond

// Linger is End for a call that the kernel will make again at once. The second call goes
// before any recall, so it finds what the first has found.
func (u *Use) Linger() {
	if u == nil {
		return
	}
	u.holder.mu.Lock()
	defer u.holder.mu.Unlock()
	u.isLingering = true
	time.AfterFunc(lingerFor, u.End)
}

// MayBeLeased reports whether another node may have locks on a file at the use's first path.
func (u *Use) MayBeLeased(file tree.ID) bool {
	u.holder.mu.Lock()
	defer u.holder.mu.Unlock()
	return u.newest.AreAllLocked || slices.Contains(u.newest.Locked, file)
}

// NoteAlone says that no other node has a lease on such a file any more, and that this one has
// caught up with the last that had.
func (u *Use) NoteAlone(file tree.ID) {
	u.holder.mu.Lock()
	defer u.holder.mu.Unlock()
	u.newest.Locked = slices.DeleteFunc(u.newest.Locked, func(id tree.ID) bool { return id == file })
}

// Wait is a request that calls are waiting for.
type Wait struct {
	Need delegation.Scope
	// Node is the one that has the delegation, if that is known.
	Node  string
	Since time.Time
}

// Waits returns the requests that calls are waiting for.
func (h *Holder) Waits() (waits []Wait) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, r := range h.requests {
		if r.callers > 0 {
			waits = append(waits, Wait{Need: r.Needs[0], Node: r.node, Since: r.since})
		}
	}
	return waits
}
