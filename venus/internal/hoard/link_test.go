package hoard

import (
	"context"
	"slices"
	"sync"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// link is a Vice that answers one call at a time, and lets a test act around each.
type link struct {
	protocol.Service

	mu sync.Mutex
	// before may fail a call. after runs while its answer is on the way.
	before func() error
	after  func()
	// isRefreshing is set during a call for changes, when the node can begin no other.
	isRefreshing bool
	// pageSize, if not 0, is the size from which a page of changes ends with the commit.
	pageSize int
}

// linkUp puts a link between a node and Vice.
func linkUp(n *node) *link {
	l := &link{Service: n.vice}
	n.detour = l
	return l
}

func over[Answer any](l *link, call func() (Answer, error)) (answer Answer, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.isRefreshing = false
	if l.before != nil {
		if err := l.before(); err != nil {
			return answer, err
		}
	}
	if l.after != nil {
		defer l.after()
	}
	return call()
}

// failAfter lets a number of calls through, and no more.
func (l *link) failAfter(calls int) {
	l.before = func() error {
		if calls--; calls < 0 {
			return protocol.ErrUnavailable
		}
		return nil
	}
}

func (l *link) Changes(ctx context.Context, id tree.ID, since, atLeast uint64) (protocol.Changes, error) {
	page, err := over(l, func() (protocol.Changes, error) {
		l.isRefreshing = true
		return l.Service.Changes(ctx, id, since, atLeast)
	})
	if l.pageSize > 0 && len(page.Objects) > l.pageSize {
		end := page.Objects[l.pageSize-1].Stamp
		if rest := slices.IndexFunc(page.Objects, func(o tree.Object) bool { return o.Stamp > end }); rest > 0 {
			page.Stamp, page.Objects = end, page.Objects[:rest]
		}
	}
	return page, err
}

func (l *link) List(ctx context.Context, id, object tree.ID, atLeast uint64) (protocol.Listing, error) {
	return over(l, func() (protocol.Listing, error) { return l.Service.List(ctx, id, object, atLeast) })
}

func (l *link) Survey(ctx context.Context, id tree.ID, dirs []tree.ID, more int, atLeast uint64) ([]protocol.Listing, error) {
	return over(l, func() ([]protocol.Listing, error) { return l.Service.Survey(ctx, id, dirs, more, atLeast) })
}

func (l *link) Validate(ctx context.Context, id tree.ID, versions []protocol.Version, atLeast uint64) (protocol.Listing, error) {
	return over(l, func() (protocol.Listing, error) { return l.Service.Validate(ctx, id, versions, atLeast) })
}

func (l *link) Chunks(id tree.ID) content.Store { return linkChunks{l.Service.Chunks(id), l} }

type linkChunks struct {
	content.Store
	link *link
}

func (c linkChunks) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	return over(c.link, func() ([]content.Chunk, error) { return c.Store.Get(ctx, refs) })
}

// refresh learns Vice's changes through the node's uplink.
func (n *node) refresh() error {
	return n.Do(ctx, func(ctx context.Context, vice protocol.Service) error { return n.Follower.Refresh(ctx, vice, 0) })
}
