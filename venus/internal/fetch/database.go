package fetch

import (
	"context"
	"errors"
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
// so must stay at the main file's version. A lock renews both together.
func (f *Fetcher) isHeldOpen(c *cache.Cache, file *cache.Entry) bool {
	if !file.View().Exists() || !sqliteset.IsLog(file) {
		return false
	}
	name, isCompanion := sqliteset.MainName(file.View().Links[0])
	main := c.Find(name)
	return isCompanion && main != nil && f.config.Files.IsDatabase(main.Node)
}

// isBound reports whether a file must stay as it is, neither evicted nor
// updated, because this node is using another file of its database.
func (f *Fetcher) isBound(c *cache.Cache, file *cache.Entry) bool {
	if file.View().Exists() && hidesCompanion(c, file) && sqliteset.IsMain(f.config.Blobs, file) {
		return true
	}
	return f.isHeldOpen(c, file) || slices.ContainsFunc(sqliteset.Of(f.config.Blobs, c, file)[1:], func(other *cache.Entry) bool {
		return (other.Copy.Unsent || f.config.Files.HasUnloggedWrites(other.Node)) && !sqliteset.IsScratch(other)
	})
}

// hidesCompanion reports whether this node's own log or journal, or its removal, keeps programs
// from one that Vice has. The main file's next version may need that one.
func hidesCompanion(c *cache.Cache, main *cache.Entry) bool {
	name := main.View().Links[0]
	return slices.ContainsFunc([]tree.Link{sqliteset.LogName(name), sqliteset.JournalName(name)}, func(name tree.Link) bool {
		atVice := c.FindBase(name)
		return atVice != nil && atVice != c.Find(name) && !atVice.Base.Content.IsZero()
	})
}

// IsStuck reports whether a file's copy is stale, and cannot give way to a new version now.
// The caller holds the lock.
func (f *Fetcher) IsStuck(c *cache.Cache, file *cache.Entry) bool {
	return file.IsStale() && !f.mayUpdate(c, file)
}

// IsForeign reports whether file is a companion that would not fit the main file's copy, and has
// no copy that does. Applying it here would wreck both. That takes a node that has cached the main
// file without its companions, and could not fetch them when SQLite opened it.
func (f *Fetcher) IsForeign(c *cache.Cache, file *cache.Entry) bool {
	name, isCompanion := sqliteset.MainName(file.View().Links[0])
	if !isCompanion || file.Copy.Exists() || file.View().Content.IsZero() || sqliteset.IsScratch(file) {
		return false
	}
	main := c.Find(name)
	return sqliteset.IsMain(f.config.Blobs, main) && (main.Copy.Unsent || f.IsStuck(c, main))
}

// FetchHeldBack fetches the databases whose old versions keep a log or a journal in sight that
// Vice has removed. It fails only if Vice is out of reach.
func (f *Fetcher) FetchHeldBack(ctx context.Context) error {
	var mains []tree.ID
	err := f.meta.Read(func(c *cache.Cache) error {
		mains = slices.DeleteFunc(c.HeldBack(), func(id tree.ID) bool { return !f.needsDownload(c, c.Entry(id)) })
		return nil
	})
	for _, id := range mains {
		if failure := f.Fetch(ctx, id); errors.Is(failure, protocol.ErrUnavailable) || ctx.Err() != nil {
			return failure
		} else if failure != nil {
			f.config.Logger.Warn("cannot fetch a new version of a database", "error", failure)
		}
	}
	return err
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
func (f *Fetcher) fitBeside(c *cache.Cache, arrivals []arrival, wanted map[tree.ID]content.Ref) bool {
	first, file := arrivals[0], c.Entry(arrivals[0].file)
	return !slices.ContainsFunc(sqliteset.CachedBeside(c, file), func(other *cache.Entry) bool {
		isReplaced := f.needsDownload(c, other) &&
			slices.ContainsFunc(arrivals, func(a arrival) bool { return a.file == other.ID() && !a.isOvertaken(other) })
		// A later version goes with a file that has not changed since.
		isLater := first.isCurrent(file) && (!other.IsStale() || first.precedes(other.Copy))
		return !isReplaced && !isLater && other.Copy.Content != wanted[other.ID()]
	})
}
