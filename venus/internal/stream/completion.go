package stream

import (
	"context"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
	"github.com/kubecoda/kubecoda/venus/internal/remote"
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

// finish gives a stream's file its copy, if all the chunks are near.
func (t *Table) finish(s *stream) {
	t.resumeKeeping(s)
	s.finishing.Lock()
	defer s.finishing.Unlock()
	_ = t.config.Remote.WhileOpen(func() error { // if they are not, tend fetches the rest
		err := s.collector.Fill(t.config.Remote.Lifetime(), t.config.Fetcher.ChunkIndex())
		if err == nil || s.ctx.Err() != nil {
			s.collector.Stop()
		}
		if err != nil {
			return err
		}
		room, o := t.roomFor(s)
		if room == nil {
			return nil
		}
		return t.config.Fetcher.Assemble(s.ctx, o.ID, room)
	})
}

// tend looks after a stream until it ends, and then completes its file.
func (t *Table) tend(s *stream) {
	var rest *completion
	for ticks := time.Tick(pauseTime); s.ctx.Err() == nil; {
		learnt := t.config.Follower.RemoteChanged.Next()
		if err := t.Review(s.ctx, s.node); err != nil && s.ctx.Err() == nil {
			t.config.Logger.Warn("cannot follow a file that is being read", "error", err)
		}
		if s.ctx.Err() == nil && (rest == nil || rest.isOver()) {
			t.resumeKeeping(s)
		}
		select {
		case <-learnt:
			continue
		case <-s.ctx.Done():
			continue
		case <-ticks:
		}
		s.window.DropIfIdle()
		switch isGlance, isStalled := t.judge(s); {
		case isStalled && rest != nil:
			rest.stop()
			rest = nil
		case !isStalled && !isGlance && (rest == nil || rest.isOver()):
			rest = t.complete(s)
		}
	}
	if isGlance, _ := t.judge(s); !isGlance && (rest == nil || rest.isOver()) {
		rest = t.complete(s)
	}
	if rest != nil {
		<-rest.done
	}
	s.collector.Stop()
}

func (t *Table) judge(s *stream) (isGlance, isStalled bool) {
	t.meta.RLock()
	defer t.meta.RUnlock()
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
func (t *Table) complete(s *stream) *completion {
	ctx, cancel := context.WithCancel(traffic.With(t.config.Remote.Lifetime(), traffic.Hoard))
	rest := &completion{cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(rest.done)
		defer cancel()
		// After a failure it is tried again for as long as the file is open.
		t.resumeKeeping(s)
		err := t.config.Fetcher.WithChunks(ctx, func(ctx context.Context, chunks content.Source) error { return s.collector.Fill(ctx, chunks) })
		if err == nil {
			t.finish(s)
			t.fetchSet(ctx, s)
		} else if !remote.IsCutShort(ctx, err) {
			s.collector.Stop()
		}
		_ = t.config.Remote.WhileOpen(func() error { return t.moveToCopy(s) })
	}()
	return rest
}

// fetchSet finishes a stream's file that can be a copy only together with others of its database.
func (t *Table) fetchSet(ctx context.Context, s *stream) {
	_ = t.config.Remote.WhileOpen(func() error { // tend tries again
		room, o := t.roomFor(s)
		if room == nil {
			return nil
		}
		defer room.Release()
		return t.config.Fetcher.FetchInto(ctx, o.ID, room)
	})
}

// moveToCopy ends a stream whose version is cached.
func (t *Table) moveToCopy(s *stream) error {
	t.meta.Lock()
	defer t.meta.Unlock()
	if t.streams[s.node] != s {
		return nil
	}
	return t.config.Files.OpenCopy(s.node)
}

// roomFor returns a grant at the rank of a stream's file, if the rest of that would fit.
// So reading a large file once does not push out what is hoarded.
func (t *Table) roomFor(s *stream) (room *space.Grant, o tree.Object) {
	var rank priority.Rank
	err := t.config.Uses.ReadRanked(func(c *cache.Cache) error {
		if e := c.ByNode(s.node); e != nil && !e.Copy.Exists() && e.View().Content == s.object.Content {
			standing := e.Standing
			standing.Used = t.config.Space.Use()
			o, rank = s.object, t.config.Space.Scale().Rank(standing)
		}
		return nil
	})
	if err != nil || !o.Exists() {
		return nil, o
	}
	rest := o.Content.Size - t.config.Fetcher.Arrived(o.ID)
	if affordable, err := t.config.Space.Affordable(space.Claim{Rank: rank}, rest); err != nil || affordable < rest {
		return nil, o
	}
	return t.config.Space.EmptyGrant(space.Claim{Rank: rank}), o
}

// resumeKeeping is startKeeping, unless anything is fetching the file.
func (t *Table) resumeKeeping(s *stream) {
	s.finishing.Lock()
	defer s.finishing.Unlock()
	_ = t.config.Remote.WhileOpen(func() error { // a closed volume keeps nothing
		t.meta.RLock()
		isFree := !t.config.Fetcher.IsFetching(s.object.ID)
		t.meta.RUnlock()
		if isFree {
			t.startKeeping(s)
		}
		return nil
	})
}

// startKeeping takes the place of a download in the background.
func (t *Table) startKeeping(s *stream) {
	t.meta.RLock()
	file := s.object.ID
	t.meta.RUnlock()
	s.collector.Start(s.ctx, file, func() (*space.Grant, tree.Object) { return t.roomFor(s) })
}
