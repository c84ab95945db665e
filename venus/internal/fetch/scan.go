package fetch

import (
	"context"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
	"github.com/kubecoda/kubecoda/venus/internal/space"
)

// A program that goes through a tree would pay a round trip for each file and
// directory. So a run of misses is taken for a scan, and Venus fetches ahead of it.
// It earns that as it goes: each file that the scan reads allows a few more.
const (
	// scanFrom is the miss with which a scan begins, and scanPause the rest that ends it.
	scanFrom  = 3
	scanPause = 5 * time.Second
	// scanGain is how many bytes each byte that is read allows, up to scanWindow unread ones.
	scanGain   = 4
	scanWindow = 32 << 20
	// scanReach bounds the entries that are looked at for one batch.
	scanReach = 32 << 10
	// scanPatience is how long a program waits for a file that is on its way already.
	scanPatience = time.Second
	// usualEntries is a guess at the size of a directory.
	usualEntries = 32
)

// scan is the run of misses under way. The lock guards it.
type scan struct {
	last time.Time
	// since is the use of the cache with which it began.
	since            uint64
	misses, listings int
	// at is the file last read, and scope the directory that holds all those that missed.
	at    cache.Node
	scope tree.ID
	// credit is how much may be unread: fetched, or on its way, and not yet opened.
	credit, unreadBytes int64
	unread              map[cache.Node]int64
	// isFetching is set while a goroutine looks ahead, and isSpent once that found nothing.
	isFetching, isSpent bool
}

// currentScan returns the scan under way, or a new one. The caller holds the lock.
func (f *Fetcher) currentScan() *scan {
	if f.scanning == nil || time.Since(f.scanning.last) > scanPause {
		f.scanning = &scan{since: f.config.Space.Scale().Now, unread: map[cache.Node]int64{}}
	}
	f.scanning.last = time.Now()
	return f.scanning
}

// noteMiss says that a program is about to wait for a file. It returns what to call afterwards.
func (f *Fetcher) noteMiss(file tree.ID) (served func()) {
	f.meta.Lock()
	defer f.meta.Unlock()
	s := f.currentScan()
	_ = f.meta.View(func(c *cache.Cache) error { // the miss itself will meet any error
		e := c.Entry(file)
		if e == nil || len(e.View().Links) == 0 || s.unread[e.Node] > 0 {
			return nil
		}
		dir := e.View().Links[0].Dir
		if s.scope.IsZero() {
			s.scope = dir
		}
		for s.scope != tree.Root && !tree.Within(c, dir, s.scope) {
			s.scope = parentOf(c, s.scope)
		}
		// Misses all over the tree are no scan, however many there are.
		last := c.ByNode(s.at)
		if last == nil || len(last.View().Links) == 0 || areNear(c, dir, last.View().Links[0].Dir) {
			s.misses, s.isSpent = s.misses+1, false
			f.earn(s, min(cache.CostOf(e.View().Content.Size), SmallFile))
		}
		s.at = e.Node
		return nil
	})
	return func() {
		f.meta.Lock()
		defer f.meta.Unlock()
		s.last = time.Now()
	}
}

// parentOf returns the directory that holds dir, or the root if that is not known.
func parentOf(c *cache.Cache, dir tree.ID) tree.ID {
	if links := c.Object(dir).Links; len(links) > 0 {
		return links[0].Dir
	}
	return tree.Root
}

func areNear(c *cache.Cache, a, b tree.ID) bool {
	return parentOf(c, a) == parentOf(c, b) || tree.Within(c, a, b) || tree.Within(c, b, a)
}

// noteHit says that a program has opened a file. The caller holds the lock.
func (f *Fetcher) noteHit(node cache.Node) {
	if s := f.scanning; s != nil && s.unread[node] > 0 {
		cost := s.unread[node]
		delete(s.unread, node)
		s.at, s.last, s.unreadBytes = node, time.Now(), s.unreadBytes-cost
		f.earn(s, cost)
	}
}

// earn adds to a scan's credit, and has it spent once there is enough for a batch.
func (f *Fetcher) earn(s *scan, cost int64) {
	s.credit = min(s.credit+scanGain*cost, scanWindow, f.config.Space.Limit()/8)
	if f.config.FollowsScans && s.misses >= scanFrom && !s.isFetching && !s.isSpent && s.credit-s.unreadBytes > s.credit/4 {
		s.isFetching = true
		f.speculate(func(ctx context.Context, vice protocol.Service) error { return f.lookAhead(ctx, vice, s) }, func() { s.isFetching = false })
	}
}

// speculate runs work in the background, and then ended under the lock. A failure
// ends the scan: whatever a program really needs will fail by itself.
func (f *Fetcher) speculate(work func(context.Context, protocol.Service) error, ended func()) {
	go func() {
		err := f.config.Remote.Call(traffic.With(f.config.Remote.Lifetime(), traffic.Hoard), work)
		f.meta.Lock()
		defer f.meta.Unlock()
		if ended(); err != nil {
			f.scanning = nil
			f.config.Logger.Debug("cannot fetch ahead", "error", err)
		}
	}()
}

// lookAhead spends a scan's credit on the files that come next, listing directories
// on the way.
func (f *Fetcher) lookAhead(ctx context.Context, vice protocol.Service, s *scan) error {
	for {
		files, cost, dirs, more, err := f.choose(s)
		if err != nil {
			return err
		}
		if len(files) > 0 {
			f.speculate(func(ctx context.Context, vice protocol.Service) error {
				// They take the place only of what ranks below a file that is read once.
				now := f.config.Space.Use()
				room, err := f.config.Space.Grant(space.Claim{Rank: f.config.Space.Scale().Rank(priority.Standing{Used: now})}, cost)
				if err != nil {
					return err
				}
				defer room.Release()
				return f.fetchBatch(ctx, f.Chunks(vice), files, prefetchOptions{room: room, patience: scanPatience, used: now})
			}, func() {})
		}
		if len(dirs) == 0 {
			return nil
		}
		if err := f.config.Follower.SurveyWith(ctx, vice, dirs, more); err != nil {
			return err
		}
	}
}

// choose returns the files that a scan's credit covers and the room that they take,
// or, if it comes to directories that are not listed first, those and a bound for a survey.
func (f *Fetcher) choose(s *scan) (files []tree.ID, cost int64, dirs []tree.ID, more int, err error) {
	room := f.config.Space.Report()
	f.meta.RLock()
	budget, chosen := s.credit-s.unreadBytes, map[cache.Node]int64{}
	more = int(min(s.credit/cache.CostOf(1), protocol.SurveyObjects, room.MaxObjects-room.Objects))
	err = f.meta.View(func(c *cache.Cache) error {
		at := c.ByNode(s.at)
		if at == nil || len(at.View().Links) == 0 {
			return nil
		}
		for e := range upcoming(c, at.View().Links[0], s.scope) {
			switch o := e.View(); {
			case cost >= budget || len(dirs) > more/usualEntries:
				return nil
			case o.Kind == tree.Dir && !e.Listed && more > 0 && !slices.Contains(dirs, o.ID):
				dirs = append(dirs, o.ID)
			case o.Kind != tree.File || len(dirs) > 0 || e == at || e.Copy.Exists() || e.Standing.Used > s.since:
			case s.unread[e.Node]+chosen[e.Node] == 0 && f.isBatchable(c, e) && cache.CostOf(o.Content.Size) <= s.credit:
				chosen[e.Node] = cache.CostOf(o.Content.Size)
				files, cost = append(files, o.ID), cost+chosen[e.Node]
			}
		}
		return nil
	})
	f.meta.RUnlock()
	f.meta.Lock()
	defer f.meta.Unlock()
	maps.Copy(s.unread, chosen)
	s.unreadBytes, s.isSpent = s.unreadBytes+cost, cost < budget && len(dirs) == 0
	return files, cost, dirs, more, err
}

// upcoming yields what a program that is at link may come to next: the rest of that
// directory, then what follows in the order of the listings, then the rest of scope.
func upcoming(c *cache.Cache, link tree.Link, scope tree.ID) iter.Seq[*cache.Entry] {
	return func(yield func(*cache.Entry) bool) {
		left := scanReach
		var descend func(dir tree.ID, after uint64, depth int) bool
		descend = func(dir tree.ID, after uint64, depth int) bool {
			for child := range c.Children(dir, after) {
				if left--; left < 0 || (depth > 0 || child.View().Kind != tree.Dir) && !yield(child.Entry) {
					return false
				}
				if depth > 0 && child.Listed && !descend(child.ID(), 0, depth-1) {
					return false
				}
			}
			return true
		}
		goOn := descend(link.Dir, cache.OffsetOf(link.Name), 0)
		for _, dir := range append(tree.Ancestry(c, link.Dir), tree.Object{}) {
			goOn = goOn && descend(link.Dir, cache.OffsetOf(link.Name), tree.MaxDepth)
			if link.Dir == scope || !dir.Exists() {
				break
			}
			link = dir.Links[0]
		}
		if goOn {
			descend(scope, 0, tree.MaxDepth)
		}
	}
}

// surveyFor returns what to ask Vice for when a program misses a listing: the more
// of them it has missed in a row, the more.
func (f *Fetcher) surveyFor(dir tree.ID) (dirs []tree.ID, more int) {
	room := f.config.Space.Report()
	f.meta.Lock()
	s := f.currentScan()
	if s.listings++; f.config.FollowsScans && s.listings >= scanFrom {
		more = int(min(usualEntries<<min(2*(s.listings-scanFrom), 8), room.MaxObjects-room.Objects))
	}
	f.meta.Unlock()
	if dirs = []tree.ID{dir}; more <= 0 {
		return dirs, 0
	}
	_ = f.meta.Read(func(c *cache.Cache) error { // the miss itself will meet any error
		for _, link := range c.Object(dir).Links {
			for e := range upcoming(c, link, tree.Root) {
				if len(dirs) >= more/usualEntries {
					break
				}
				if e.View().Kind == tree.Dir && !e.Listed && !slices.Contains(dirs, e.ID()) {
					dirs = append(dirs, e.ID())
				}
			}
		}
		return nil
	})
	return dirs, more
}
