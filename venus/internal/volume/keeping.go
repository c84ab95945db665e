package volume

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/container"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
	"github.com/kubecoda/kubecoda/venus/internal/space"
)

// Offline only whole files are of use. So the rest of a stream is fetched in the
// background, once that is more than a glance and its readers leave the link alone.
const (
	glanceTime = 10 * time.Second
	// glanceShare is the part of a file that is more than a glance: one byte in so many.
	glanceShare = 8
	// stallAbove is the time from which a read has waited for the link.
	stallAbove = 20 * time.Millisecond
	pauseTime  = time.Second
)

// keeping puts what a stream fetches in a partial, from which a download can go on.
type keeping struct {
	mu sync.Mutex
	// partial is nil while nothing is kept.
	partial  *partial
	file     *container.File
	transfer *transfer
	room     *space.Grant
	// releases end the reservations for the chunks in the partial.
	releases []func()
}

// source returns chunks, with the indexes that pass kept too.
func (k *keeping) source(v *Volume, chunks content.Source) content.Source {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.partial == nil {
		return chunks
	}
	return charting{chunks, v, k.partial.container}
}

// keep does what it can: a chunk that is not kept is fetched again when it is needed.
func (k *keeping) keep(v *Volume, leaf content.Leaf, plain []byte) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.partial == nil {
		return
	}
	if _, isKept := k.partial.written.Load(leaf.Offset); isKept {
		return
	}
	if release, err := k.room.Reserve(v.lifetime, leaf.Size); err == nil {
		k.releases = append(k.releases, release)
		_ = v.writeLeaf(k.file, k.partial, leaf, plain)
	}
}

// roomFor returns a grant at the rank of a stream's file, if the rest of that would fit.
// So reading a large file once does not push out what is hoarded.
func (v *Volume) roomFor(s *stream) (room *space.Grant, o tree.Object) {
	var rank priority.Rank
	err := v.ranked(func(c *cache.Cache) error {
		if e := c.ByNode(s.node); e != nil && !e.Copy.Exists() && e.View().Content == s.object.Content {
			standing := e.Standing
			standing.Used = v.config.Space.Use()
			o, rank = s.object, v.config.Space.Scale().Rank(standing)
		}
		return nil
	})
	if err != nil || !o.Exists() {
		return nil, o
	}
	rest := o.Content.Size - v.Arrived(o.ID)
	if affordable, err := v.config.Space.Affordable(rank, rest); err != nil || affordable < rest {
		return nil, o
	}
	return v.config.Space.EmptyGrant(rank), o
}

func (v *Volume) startKeeping(s *stream) {
	k := &s.keeping
	k.mu.Lock()
	defer k.mu.Unlock()
	v.mu.RLock()
	file := s.object.ID
	other := v.arriving[file]
	v.mu.RUnlock()
	if k.partial != nil || other != nil && other.yield == nil {
		return
	}
	t := v.takeOver(s.ctx, file, func() { v.stopKeeping(s) })
	room, o := v.roomFor(s)
	var p *partial
	if room != nil {
		_ = v.write(func(c *cache.Cache) error { // without a partial nothing is kept
			p = v.claimPartial(c, o.ID, o.Content)
			return nil
		})
	}
	if p != nil {
		opened, err := v.openPartial(p)
		if err == nil {
			k.partial, k.file, k.transfer, k.room = p, opened, t, room
			return
		}
		v.config.Logger.Warn("cannot keep a file that is being read", "error", errors.Join(err, v.putAside(p, err)))
	}
	v.endTransfer(t)
}

// stopKeeping leaves the partial to whoever fetches the file next.
func (v *Volume) stopKeeping(s *stream) {
	k := &s.keeping
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.partial == nil {
		return
	}
	err := k.file.Close()
	if v.lifetime.Err() == nil {
		err = errors.Join(err, v.putAside(k.partial, context.Canceled))
	}
	if err != nil {
		v.config.Logger.Warn("cannot keep a file that is being read", "error", err)
	}
	for _, release := range k.releases {
		release()
	}
	v.endTransfer(k.transfer)
	k.partial, k.releases = nil, nil
}

// finishStream gives a stream's file its copy, if all the chunks are near.
func (v *Volume) finishStream(s *stream) {
	_ = v.whileOpen(func() error { // if they are not, tend fetches the rest
		v.stopKeeping(s)
		room, o := v.roomFor(s)
		if room == nil {
			return nil
		}
		t := v.takeOver(s.ctx, o.ID, nil)
		defer v.endTransfer(t)
		return v.download(v.lifetime, nowhere{}, o.ID, room.Reserve)
	})
}

// nowhere stands for a Vice that is not to be asked.
type nowhere struct{ protocol.Service }

func (nowhere) Chunks(tree.ID) content.Store { return new(content.Memory) }

// tend looks after a stream until it ends, and then completes its file.
func (v *Volume) tend(s *stream) {
	var rest *completion
	for ticks := time.Tick(pauseTime); s.ctx.Err() == nil; {
		learnt := v.Doubted.Next()
		if err := v.reviewStream(s.ctx, s.node); err != nil && s.ctx.Err() == nil {
			v.config.Logger.Warn("cannot follow a file that is being read", "error", err)
		}
		select {
		case <-learnt:
			continue
		case <-s.ctx.Done():
			continue
		case <-ticks:
		}
		s.window.DropIfIdle()
		switch isGlance, isStalled := v.judge(s); {
		case isStalled && rest != nil:
			rest.stop()
			rest = nil
			_ = v.whileOpen(func() error {
				v.startKeeping(s)
				return nil
			})
		case !isStalled && !isGlance && (rest == nil || rest.isOver()):
			rest = v.complete(s)
		}
	}
	if isGlance, _ := v.judge(s); !isGlance && (rest == nil || rest.isOver()) {
		v.complete(s)
	} else {
		v.stopKeeping(s)
	}
}

func (v *Volume) judge(s *stream) (isGlance, isStalled bool) {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return s.served < s.object.Content.Size/glanceShare && time.Since(s.opened) < glanceTime, s.reading > 0 || time.Since(s.stalled) < pauseTime
}

// completion is the download of the rest of a stream's file.
type completion struct {
	cancel context.CancelFunc
	done   chan struct{}
}

func (c *completion) stop() {
	c.cancel()
	<-c.done
}

func (c *completion) isOver() bool {
	select {
	case <-c.done:
		return true
	default:
		return false
	}
}

// complete fetches the rest of a stream's file in the background, and then moves its
// readers to the copy.
func (v *Volume) complete(s *stream) *completion {
	ctx, cancel := context.WithCancel(traffic.With(v.lifetime, traffic.Hoard))
	rest := &completion{cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(rest.done)
		defer cancel()
		v.stopKeeping(s)
		var (
			room *space.Grant
			o    tree.Object
		)
		_ = v.whileOpen(func() error {
			room, o = v.roomFor(s)
			return nil
		})
		if room != nil {
			_, _ = v.FetchAhead(ctx, []tree.ID{o.ID}, room) // it is tried again for as long as the file is open
		}
		_ = v.whileOpen(func() error { return v.moveToCopy(s) }) // likewise
	}()
	return rest
}

// moveToCopy ends a stream whose version is cached.
func (v *Volume) moveToCopy(s *stream) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.streams[s.node] != s {
		return nil
	}
	access := Access{Read: true}
	if _, err := v.openCached(s.node, access, false); err != nil {
		return err
	}
	delete(v.used, s.node) // that was no use
	return v.release(s.node, access, false)
}
