package peers

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/traffic"
)

const (
	// A neighbour has this long to say what it has: for a program, and for the hoard.
	offerTimeout      = time.Second
	hoardOfferTimeout = 5 * time.Second
	// giveTimeout bounds the transfer of one call's chunks.
	giveTimeout = comingWait + 3*time.Second

	// A neighbour that is down is called again after firstRest. One that has done
	// wrong rests twice as long each time.
	firstRest = 250 * time.Millisecond
	lastRest  = 10 * time.Minute
	// callWait is how long a fetch waits for a neighbour that was down to answer.
	callWait = 100 * time.Millisecond
)

// peer is a neighbour, and what is thought of it.
type peer struct {
	group   *Group
	address string

	mu sync.Mutex
	// client is nil while the peer is down, and until it has first answered.
	client   *rpc.NeighbourClient
	isClosed bool
	// calling, if not nil, is closed when the peer has been called. That is worth
	// waiting for until waitUntil.
	calling   chan struct{}
	waitUntil time.Time
	restUntil time.Time
	// rest is how long its last wrong has cost it.
	rest time.Duration
}

// contact is a peer while it is up.
type contact struct {
	*rpc.NeighbourClient
	peer *peer
}

func (p *peer) isUp() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.client != nil
}

func (p *peer) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.isClosed = true
	p.hangUp()
}

func (p *peer) hangUp() {
	if p.client != nil {
		_ = p.client.Close() // fails only when closed twice
		p.client = nil
	}
}

// callIfDue finds out in the background whether a peer that is down is back.
func (p *peer) callIfDue() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.client != nil || p.calling != nil || p.isClosed || time.Now().Before(p.restUntil) {
		return
	}
	wait := callWait
	if p.restUntil.IsZero() {
		wait = offerTimeout
	}
	p.calling, p.waitUntil = make(chan struct{}), time.Now().Add(wait)
	go p.call()
}

func (p *peer) call() {
	ctx, cancel := context.WithTimeout(context.Background(), hoardOfferTimeout)
	defer cancel()
	client := rpc.NewNeighbourClient(p.address, p.group.volume, p.group.fence)
	_, err := client.Offer(ctx, p.group.site.rank, nil)
	p.mu.Lock()
	defer p.mu.Unlock()
	close(p.calling)
	p.client, p.calling, p.restUntil = client, nil, time.Now().Add(firstRest)
	if errors.Is(err, protocol.ErrInvalid) { // it is this node
		p.restUntil = time.Now().Add(lastRest)
	}
	if err != nil || p.isClosed {
		p.group.site.logger.Debug("a peer does not answer", "peer", p.address, "error", err)
		p.hangUp()
	}
}

func (p *peer) contact(ctx context.Context) (c contact, isUp bool) {
	p.mu.Lock()
	calling, wait := p.calling, time.Until(p.waitUntil)
	p.mu.Unlock()
	if calling != nil {
		select {
		case <-calling:
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return contact{p.client, p}, p.client != nil
}

// blame passes over a peer that has wasted a fetch's time, unless the fetch has ended.
func (c contact) blame(ctx context.Context, cause error) {
	p := c.peer
	p.mu.Lock()
	defer p.mu.Unlock()
	if ctx.Err() != nil || p.client != c.NeighbourClient {
		return
	}
	p.group.site.logger.Warn("passing over a peer", "peer", p.address, "error", cause)
	if p.rest = min(max(2*p.rest, firstRest), lastRest); errors.Is(cause, content.ErrCorrupt) {
		p.rest = lastRest
	}
	p.restUntil = time.Now().Add(p.rest)
	p.hangUp()
}

func (c contact) offer(ctx context.Context, refs []content.Ref) ([]protocol.Holding, error) {
	timeout := offerTimeout
	if traffic.ClassOf(ctx) != traffic.Miss {
		timeout = hoardOfferTimeout
	}
	callCtx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	holdings, err := c.Offer(callCtx, c.peer.group.site.rank, refs)
	if err != nil {
		c.blame(ctx, err)
	}
	return holdings, err
}

// give returns those of refs that the peer has given, checked.
func (c contact) give(ctx context.Context, refs []content.Ref) (good []content.Chunk) {
	callCtx, cancel := context.WithTimeout(ctx, giveTimeout)
	defer cancel()
	chunks, err := c.Give(callCtx, refs)
	for _, chunk := range chunks {
		if len(chunk.Packed) == 0 || err != nil {
			continue
		}
		var plain []byte
		if plain, err = chunk.Unpack(); err == nil {
			good = append(good, chunk)
			c.peer.group.received.Add(int64(len(plain)))
		}
	}
	if err != nil {
		c.blame(ctx, err)
	} else if len(good) > 0 {
		c.peer.mu.Lock()
		defer c.peer.mu.Unlock()
		c.peer.rest = 0
	}
	return good
}
