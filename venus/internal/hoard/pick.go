package hoard

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/fetch"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
	"github.com/kubecoda/kubecoda/venus/internal/space"
)

// The most that one job takes on.
const (
	batchFiles = 4096
	batchBytes = 32 << 20
)

// pick is a want that no job has, and that has not failed lately.
type pick struct {
	cache.Want

	object tree.ID
}

func objectsOf(picks []pick) []tree.ID {
	objects := make([]tree.ID, len(picks))
	for i, p := range picks {
		objects[i] = p.object
	}
	return objects
}

// candidates returns up to most picks from the given want on, all of the kind of
// that want and of one priority.
func (w *walker) candidates(from cache.Want, most int) (picks []pick, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := time.Now()
	err = w.read(func(c *cache.Cache, _ *book) error {
		for want, id := range c.Wants(from) {
			if want.IsFile != from.IsFile || len(picks) == most || len(picks) > 0 && want.Priority != picks[0].Priority {
				break
			}
			if !w.taken[id] && !w.failures[id].retry.After(now) {
				picks = append(picks, pick{want, id})
			}
		}
		return nil
	})
	return picks, err
}

// fitting returns how many of picks fit in room, and their cost. Each costs at least 1.
func fitting(picks []pick, room int64) (n int, cost int64) {
	for ; n < len(picks) && cost+max(picks[n].Cost, 1) <= room; n++ {
		cost += max(picks[n].Cost, 1)
	}
	return n, cost
}

// claimFor returns the claim of a job on files of one priority, the first of which has the
// given cost, and how many bytes the job may take on with it.
func (w *walker) claimFor(level int, cost int64) (claim space.Claim, most int64, err error) {
	w.mu.Lock()
	totals, err := w.totals()
	w.mu.Unlock()
	if err != nil {
		return claim, 0, err
	}
	tier := priority.TierOf(level, totals.Switch.IsPending())
	unfilled, err := w.Space.Unfilled(tier)
	for _, j := range w.jobs {
		if j.priority >= level {
			unfilled -= j.bytes
		}
	}
	if unfilled > 0 {
		return space.GuaranteedClaim(tier, cost), max(min(batchBytes, unfilled), cost), err
	}
	return space.Claim{Rank: w.Space.Scale().Rank(priority.Standing{Hoard: level})}, max(batchBytes, cost), err
}

// shed is Space.Shed, which takes a look at every cached object: so after one in
// vain, a large cache has a rest.
func (w *walker) shed(objects int64, level int) (hasRoom bool, err error) {
	const large, restPerObject = 10_000, 100 * time.Microsecond
	r := w.Space.Report()
	if hasRoom = r.Objects+objects <= r.MaxObjects; hasRoom || time.Now().Before(w.shedAfter[level]) {
		return hasRoom, nil
	}
	// Shedding can wait for the kernel, the kernel for a lookup, and the lookup for the switch.
	hurried := w.Volume.Follower.Hurried.Next()
	if w.Volume.Follower.IsHurried() {
		return false, nil
	}
	var (
		madeRoom bool
		done     = make(chan error, 1)
	)
	go func() {
		var err error
		madeRoom, err = w.Space.Shed(objects, level)
		done <- err
	}()
	select {
	case err = <-done:
	case <-hurried:
		return false, nil
	}
	if !madeRoom && r.Objects >= large {
		w.shedAfter[level] = time.Now().Add(time.Duration(r.Objects) * restPerObject)
	}
	return madeRoom, err
}

// startListing starts a job on the directories of the highest priority for which
// there is room, and adds to short the priorities for which there is none.
func (w *walker) startListing(short map[int]bool) error {
	for level := hoardspec.MaxPriority; level > 0; level-- {
		picks, err := w.candidates(cache.Want{Priority: level}, protocol.MaxSurveyDirs)
		if err != nil || len(picks) == 0 {
			return err
		}
		level = picks[0].Priority
		if hasRoom, err := w.shed(max(picks[0].Cost, 1), level); err != nil {
			return err
		} else if !hasRoom {
			short[level] = true
			continue
		}
		// The size of a directory is known only once it has been listed.
		const usual = 64
		report := w.Space.Report()
		room := report.MaxObjects - report.Objects
		n, cost := fitting(picks[:min(len(picks), int(room/usual)+1)], room)
		dirs, more := objectsOf(picks[:max(n, 1)]), 0
		if isAllWanted, err := w.wantsAllBelow(dirs); err != nil {
			return err
		} else if isAllWanted {
			more = int(max(0, min(protocol.SurveyObjects, room-cost)))
		}
		w.start(&job{kind: listDirs, priority: level, objects: dirs}, func(ctx context.Context) (map[tree.ID]error, error) {
			err := w.Volume.Follower.Survey(ctx, dirs, more)
			if err != nil && ctx.Err() == nil && !errors.Is(err, protocol.ErrUnavailable) {
				return map[tree.ID]error{dirs[0]: err}, nil
			}
			return nil, err
		})
		return nil
	}
	return nil
}

// wantsAllBelow reports whether every directory below dirs is hoarded too.
func (w *walker) wantsAllBelow(dirs []tree.ID) (all bool, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	err = w.read(func(c *cache.Cache, b *book) error {
		all = !slices.ContainsFunc(dirs, func(dir tree.ID) bool {
			e := c.Entry(dir)
			return e == nil || !slices.ContainsFunc(slices.Collect((e.Rules+e.Upcoming.Rules).All()), func(number uint32) bool {
				r := b.rules[number]
				return r != nil && r.Reach == hoardspec.Descendants && len(r.Exclude) == 0 && !r.isSealed
			})
		})
		return nil
	})
	return all, err
}

// startFetching is startListing for files. Jobs of one priority run side by side;
// those of a lower one wait, or give way.
func (w *walker) startFetching(short map[int]bool) error {
	for level := hoardspec.MaxPriority; level > 0; level-- {
		first, err := w.candidates(cache.Want{IsFile: true, Priority: level}, 1)
		if err != nil || len(first) == 0 {
			return err
		}
		level = first[0].Priority
		if slices.ContainsFunc(w.jobs, func(j *job) bool { return j.kind != listDirs && j.priority > level }) {
			return nil
		}
		for _, k := range []kind{fetchSmall, fetchLarge} {
			if err := w.fill(k, level); errors.Is(err, syscall.ENOSPC) {
				short[level] = true
			} else if err != nil {
				return err
			}
		}
	}
	return nil
}

// fill starts jobs on the files of one priority while a lane of the kind is free. It
// fails with ENOSPC at a file for which there is no room.
func (w *walker) fill(k kind, level int) error {
	isLower := func(j *job) bool { return j.kind != listDirs && j.priority < level }
	for !w.isFull(k) || slices.ContainsFunc(w.jobs, isLower) {
		picks, err := w.batch(k, level, 1)
		if err != nil || len(picks) == 0 {
			return err
		}
		claim, most, err := w.claimFor(level, max(picks[0].Cost, 1))
		if err != nil {
			return err
		}
		room, err := w.Space.Affordable(claim, most)
		if err != nil {
			return err
		} else if room < max(picks[0].Cost, 1) {
			return syscall.ENOSPC
		}
		if k == fetchSmall {
			if picks, err = w.batch(k, level, batchFiles); err != nil || len(picks) == 0 {
				return err
			}
		}
		n, cost := fitting(picks, min(room, most))
		if n == 0 {
			return syscall.ENOSPC
		}
		w.stop(isLower)
		grant, err := w.Space.Grant(claim, cost)
		if err != nil {
			return err
		}
		// Nodes are in the order of the listings, and neighbours compress best together.
		slices.SortFunc(picks[:n], func(a, b pick) int { return cmp.Compare(a.Node, b.Node) })
		files := objectsOf(picks[:n])
		w.start(&job{kind: k, priority: level, objects: files, bytes: cost}, func(ctx context.Context) (map[tree.ID]error, error) {
			defer grant.Release()
			return w.Volume.Fetcher.FetchAhead(ctx, files, grant)
		})
	}
	return nil
}

// batch returns the next files of one priority for a job of the kind.
func (w *walker) batch(k kind, level, most int) ([]pick, error) {
	from := cache.Want{IsFile: true, Priority: level}
	if k == fetchLarge {
		from.Cost = fetch.SmallFile + 1
	}
	picks, err := w.candidates(from, most)
	picks = slices.DeleteFunc(picks, func(p pick) bool { return p.Priority != level || k == fetchSmall && p.Cost > fetch.SmallFile })
	if k == fetchLarge && len(picks) > 0 {
		picks[0].Cost -= min(picks[0].Cost, w.Volume.Fetcher.Arrived(picks[0].object))
	}
	return picks, err
}
