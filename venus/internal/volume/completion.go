package volume

import (
	"context"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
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

// finishStream gives a stream's file its copy, if all the chunks are near.
func (v *Volume) finishStream(s *stream) {
	v.resumeKeeping(s)
	s.finishing.Lock()
	defer s.finishing.Unlock()
	_ = v.whileOpen(func() error { // if they are not, tend fetches the rest
		err := s.keeping.fill(v.lifetime, v, v.Atlas())
		if err == nil || s.ctx.Err() != nil {
			v.stopKeeping(s)
		}
		if err != nil {
			return err
		}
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
		if s.ctx.Err() == nil && (rest == nil || rest.isOver()) {
			v.resumeKeeping(s)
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
		case !isStalled && !isGlance && (rest == nil || rest.isOver()):
			rest = v.complete(s)
		}
	}
	if isGlance, _ := v.judge(s); !isGlance && (rest == nil || rest.isOver()) {
		rest = v.complete(s)
	}
	if rest != nil {
		<-rest.done
	}
	v.stopKeeping(s)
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
		// After a failure it is tried again for as long as the file is open.
		v.resumeKeeping(s)
		err := v.withChunks(ctx, func(ctx context.Context, chunks content.Source) error { return s.keeping.fill(ctx, v, chunks) })
		if err == nil {
			v.finishStream(s)
			v.fetchSet(ctx, s)
		} else if !isCutShort(ctx, err) {
			v.stopKeeping(s)
		}
		_ = v.whileOpen(func() error { return v.moveToCopy(s) })
	}()
	return rest
}

// fetchSet finishes a stream's file that can be a copy only together with others of its database.
func (v *Volume) fetchSet(ctx context.Context, s *stream) {
	_ = v.whileOpen(func() error { // tend tries again
		room, o := v.roomFor(s)
		if room == nil {
			return nil
		}
		defer room.Release()
		return v.ask(ctx, func(ctx context.Context, vice protocol.Service) error {
			return v.fetchYielding(ctx, vice, o.ID, room.Reserve, room.Release)
		})
	})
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
	return v.release(s.node, access, false)
}
