package fetch

import (
	"context"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// fetchRounds bounds the pursuit of a database that another node keeps changing.
const fetchRounds = 16

// FetchDatabase brings a main file that SQLite is about to open, and its log, to
// versions that belong together, and reports whether it has. isHeldOpen keeps them so.
func (f *Fetcher) FetchDatabase(ctx context.Context, node cache.Node) (fetched bool) {
	for range fetchRounds {
		var (
			hasLog bool
			wanted *cache.Entry
		)
		err := f.meta.Read(func(c *cache.Cache) error {
			main := c.ByNode(node)
			if main == nil || !main.View().Exists() {
				return nil
			}
			name := main.View().Links[0]
			log := c.Find(sqliteset.LogName(name))
			hasLog = log != nil && log.View().Kind == tree.File && main.View().Kind == tree.File && !f.IsForeign(c, log)
			set := []*cache.Entry{main, log}
			if i := slices.IndexFunc(set, func(e *cache.Entry) bool { return hasLog && f.needsDownload(c, e) }); i >= 0 {
				wanted = set[i]
			}
			return nil
		})
		if err != nil || wanted == nil {
			return err == nil && hasLog
		}
		if f.FetchOrGiveUp(ctx, wanted.ID()) != nil {
			break // the open itself finds out why
		}
	}
	return false
}

// isHeldOpen reports whether file is the log of a database that is open here, and
// so must stay at the main file's version. With cluster locks both follow the lock.
func (f *Fetcher) isHeldOpen(c *cache.Cache, file *cache.Entry) bool {
	if !file.View().Exists() || !sqliteset.IsLog(file) || f.meta.Totals().Volume.Settings.Locks == protocol.ClusterLocks {
		return false
	}
	name, isCompanion := sqliteset.MainName(file.View().Links[0])
	main := c.Find(name)
	return isCompanion && main != nil && f.config.Files.IsDatabase(main.Node)
}

// isBound reports whether a file must stay as it is, neither evicted nor
// updated, because this node is using another file of its database.
func (f *Fetcher) isBound(c *cache.Cache, file *cache.Entry) bool {
	return f.isHeldOpen(c, file) || slices.ContainsFunc(sqliteset.Of(f.config.Blobs, c, file)[1:], func(other *cache.Entry) bool {
		return (other.Copy.Unsent || f.config.Files.HasUnloggedWrites(other.Node)) && !sqliteset.IsScratch(other)
	})
}

// IsForeign reports whether file is another node's companion of a database that
// this node has changed, or has open at an older version. Applying it here would
// wreck both.
func (f *Fetcher) IsForeign(c *cache.Cache, file *cache.Entry) bool {
	main, isCompanion := sqliteset.MainName(file.View().Links[0])
	isTheirs := !file.Copy.Exists() && file.Local == nil && file.Base.Author != f.config.Author()
	return isCompanion && isTheirs && !sqliteset.IsScratch(file) && sqliteset.IsMain(f.config.Blobs, c.Find(main)) &&
		(c.Find(main).Copy.Unsent || c.Find(main).IsStale() && f.isHeldOpen(c, file))
}

// versionsBeside returns the versions that go with file's current one.
func versionsBeside(c *cache.Cache, file *cache.Entry) map[tree.ID]content.Ref {
	versions := map[tree.ID]content.Ref{}
	for _, e := range sqliteset.CachedBeside(c, file) {
		versions[e.ID()] = e.View().Content
	}
	return versions
}

// fitBeside reports whether arrivals make a set with the copies that are beside the first
// of them by now. wanted is what versionsBeside said when they were asked for.
func fitBeside(c *cache.Cache, arrivals []arrival, wanted map[tree.ID]content.Ref) bool {
	first, file := arrivals[0], c.Entry(arrivals[0].file)
	return !slices.ContainsFunc(sqliteset.CachedBeside(c, file), func(other *cache.Entry) bool {
		isReplaced := slices.ContainsFunc(arrivals, func(a arrival) bool { return a.file == other.ID() && !a.isOvertaken(other) })
		// A later version goes with a file that has not changed since.
		isLater := first.isCurrent(file) && (!other.IsStale() || first.precedes(other.Copy))
		return !isReplaced && !isLater && other.Copy.Content != wanted[other.ID()]
	})
}
