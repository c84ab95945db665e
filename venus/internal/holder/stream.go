package holder

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/notify"
)

const (
	reviewEvery = 200 * time.Millisecond
	// reopenAfter is the pause between streams. It must be well within a new leader's grace period.
	reopenAfter = 25 * time.Millisecond
	// refusedFor is how long the node does without delegations if Vice refuses the stream.
	refusedFor = 5 * time.Second
	// goodbyePatience bounds the wait for Vice to hear that the node leaves.
	goodbyePatience = 250 * time.Millisecond
)

// stream is the node's end of its messages with Vice. It is opened at the first request.
type stream struct {
	// queued is raised when there is something to send.
	queued   notify.Signal
	queue    []delegation.NodeMessage
	attempts uint64
	// isOpen is set from Hello until the stream has ended, and isLeaving once it is to say goodbye.
	isOpen, isLeaving bool
}

// send needs h.mu held. A stream that is not open says in its Hello what the node has by then.
func (h *Holder) send(message delegation.NodeMessage) {
	if h.stream.isOpen {
		h.stream.queue = append(h.stream.queue, message)
	}
	h.stream.queued.Raise()
}

// review follows the uplink. A node that is cut off or weak holds nothing, and asks for nothing.
func (h *Holder) review() {
	h.reviewing.Lock()
	defer h.reviewing.Unlock()
	isStrong := h.config.Uplink.IsStrong()
	if isStrong == h.isConnected {
		return
	}
	if isStrong {
		h.config.Volume.Reconnected()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.isConnected, h.silence = isStrong, silence{}
	h.dropAll()
}

// dropAll needs h.mu held.
func (h *Holder) dropAll() {
	for len(h.requests) > 0 {
		h.drop(h.requests[0].ID)
	}
	h.held, h.stream.isLeaving = nil, h.stream.isOpen
	h.losses.Add(1)
	h.stream.queued.Raise()
	h.changed.Raise()
}

// drop forgets a delegation or a request. The caller holds h.mu.
func (h *Holder) drop(id uint64) {
	h.held = slices.DeleteFunc(h.held, func(d *held) bool { return d.ID == id })
	h.losses.Add(1)
	if r := h.request(id); r != nil {
		r.grant = nil
		h.finish(r)
	}
}

// request returns the request with an ID, or nil. The caller holds h.mu.
func (h *Holder) request(id uint64) *request {
	if i := slices.IndexFunc(h.requests, func(r *request) bool { return r.ID == id }); i >= 0 {
		return h.requests[i]
	}
	return nil
}

// finish needs h.mu held.
func (h *Holder) finish(r *request) {
	h.requests = slices.DeleteFunc(h.requests, func(other *request) bool { return other == r })
	h.unpin(r)
	h.changed.Raise()
}

// Leave returns all delegations at once, so that no other node waits to find this one gone.
// What the node has yet to send may then meet conflicts.
func (h *Holder) Leave() {
	ctx, cancel := context.WithTimeout(context.Background(), goodbyePatience)
	defer cancel()
	h.mu.Lock()
	defer h.mu.Unlock()
	for h.dropAll(); h.stream.isLeaving && ctx.Err() == nil; {
		changed := h.changed.Next()
		h.mu.Unlock()
		_ = pause(ctx, goodbyePatience, changed) // the loop looks at ctx
		h.mu.Lock()
	}
}

// Run keeps a stream open while the node holds or wants anything, until ctx ends.
func (h *Holder) Run(ctx context.Context) {
	var working sync.WaitGroup
	defer working.Wait()
	working.Go(func() {
		for changed := h.config.Uplink.Changed(); ctx.Err() == nil; changed = h.config.Uplink.Changed() {
			h.review()
			_ = pause(ctx, reviewEvery, changed) // the loop looks at ctx
		}
	})
	for h.awaitNeed(ctx) == nil {
		err := h.config.Uplink.Use(ctx, func(streamCtx context.Context, vice protocol.Service) error {
			return h.share(streamCtx, vice, func(message delegation.ViceMessage) { h.hear(ctx, &working, message) })
		})
		switch {
		case err == nil || ctx.Err() != nil:
		case errors.Is(err, protocol.ErrUnavailable):
			_ = pause(ctx, reopenAfter, nil) // awaitNeed looks at ctx
		default:
			h.doWithout(ctx, err)
		}
	}
}

func (h *Holder) awaitNeed(ctx context.Context) error {
	for ctx.Err() == nil {
		queued := h.stream.queued.Next()
		h.mu.Lock()
		isNeeded := len(h.held)+len(h.requests) > 0
		h.mu.Unlock()
		if isNeeded {
			break
		}
		select {
		case <-queued:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// doWithout lets calls go on with no delegations for a while, since Vice lends none.
func (h *Holder) doWithout(ctx context.Context, why error) {
	h.config.Logger.Warn("cannot get delegations, so writes on other nodes may conflict", "error", why)
	setNotLending := func(is bool) {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.silence.isNotLending = is
		h.dropAll()
	}
	setNotLending(true)
	_ = pause(ctx, refusedFor, nil) // Run looks at ctx
	setNotLending(false)
}

// share runs one stream.
func (h *Holder) share(ctx context.Context, vice protocol.Service, hear func(delegation.ViceMessage)) error {
	var sending sync.WaitGroup
	ctx, cancel := context.WithCancel(ctx)
	messages := make(chan delegation.NodeMessage)
	h.open()
	sending.Go(func() { h.pump(ctx, messages) })
	err := vice.Share(ctx, h.config.ID, messages, hear)
	cancel()
	sending.Wait()

	h.mu.Lock()
	defer h.mu.Unlock()
	h.stream.isOpen, h.stream.isLeaving, h.stream.queue = false, false, nil
	h.changed.Raise()
	return err
}

// open queues the first messages of a stream.
func (h *Holder) open() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.stream.attempts++
	hello := &delegation.Hello{Node: h.config.Node, Session: h.session, Attempt: h.stream.attempts}
	h.stream.isOpen, h.stream.queue = true, []delegation.NodeMessage{{Hello: hello}}
	for _, d := range h.granted() {
		hello.Held = append(hello.Held, d.Delegation)
	}
	for _, r := range h.requests {
		if r.grant == nil {
			h.send(delegation.NodeMessage{Request: &r.Request})
		}
	}
}

// granted returns what Vice takes the node to hold. The caller holds h.mu.
func (h *Holder) granted() []*held {
	all := slices.Clone(h.held)
	for _, r := range h.requests {
		if r.grant != nil {
			all = append(all, r.grant)
		}
	}
	return all
}

// pump sends the queued messages, and closes out to say goodbye.
func (h *Holder) pump(ctx context.Context, out chan<- delegation.NodeMessage) {
	for ctx.Err() == nil {
		queued := h.stream.queued.Next()
		h.mu.Lock()
		queue, isLeaving := h.stream.queue, h.stream.isLeaving
		h.stream.queue = nil
		h.mu.Unlock()
		if isLeaving {
			close(out)
			return
		}
		for _, message := range queue {
			select {
			case out <- message:
			case <-ctx.Done():
			}
		}
		select {
		case <-queued:
		case <-ctx.Done():
		}
	}
}

// hear takes in a message. The work that follows from it outlasts the stream.
func (h *Holder) hear(ctx context.Context, working *sync.WaitGroup, message delegation.ViceMessage) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.silence = silence{heard: time.Now()}
	lost := message.Revoked
	switch {
	case message.Welcome != nil:
		lost = message.Welcome.Refused
	case message.Waiting != nil:
		if r := h.request(message.Waiting.ID); r != nil {
			r.node = message.Waiting.Node
		}
	case message.Grant != nil:
		if r := h.request(message.Grant.ID); r != nil {
			h.grantsHeard++
			r.grant, r.pin = &held{Grant: *message.Grant, number: h.grantsHeard}, &Use{holder: h, needs: r.Needs}
			h.uses[r.pin] = struct{}{}
			working.Go(func() { h.takeUp(ctx, r, message.Grant.Stamp) })
		}
	case message.Recall != nil:
		r := h.beginRecall(message.Recall.Needs)
		working.Go(func() { h.handOver(ctx, r) })
	}
	for _, id := range lost {
		h.drop(id)
	}
	h.changed.Raise()
}

// takeUp makes a delegation usable, once the node has seen what earlier holders have done.
func (h *Holder) takeUp(ctx context.Context, r *request, stamp uint64) {
	err := h.config.Volume.CatchUp(ctx, stamp)
	h.mu.Lock()
	switch {
	case r.grant == nil: // it has been revoked
	case err != nil:
		h.config.Logger.Debug("cannot catch up with a delegation", "error", err)
		h.send(delegation.NodeMessage{Keep: &delegation.Delegation{ID: r.ID}})
		h.drop(r.ID)
	default:
		h.lastWait = time.Since(r.since)
		r.grant.giveTurn(h.lastWait)
		if len(r.grant.Scopes) > 0 { // a recall that has lost patience may have taken it all
			h.held = append(h.held, r.grant)
		}
		if h.newest == nil || r.grant.number > h.newest.number {
			h.newest = r.grant
		}
		h.grants.Add(1)
		h.finish(r)
	}
	surplus := h.beginReturn()
	h.mu.Unlock()
	if surplus != nil {
		h.handOver(ctx, surplus)
	}
}
