package volume

import (
	"cmp"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// A SQLite database is a main file and the companions named after it. They only
// make sense as the set that one node had at one moment.

// mainName returns the name of the database that name would belong to, and
// whether name is that of a companion.
func mainName(name tree.Link) (main tree.Link, isCompanion bool) {
	for _, suffix := range protocol.DatabaseSuffixes[1:] {
		if rest, found := strings.CutSuffix(name.Name, suffix); found && tree.CheckName(rest) == nil {
			return tree.Link{Dir: name.Dir, Name: rest}, true
		}
	}
	return name, false
}

// setOf returns file, and after it the other files of its database if it has one.
func (v *Volume) setOf(c *cache.Cache, file *cache.Entry) []*cache.Entry {
	files := []*cache.Entry{file}
	if !file.View().Exists() {
		return files
	}
	main, _ := mainName(file.View().Links[0])
	for _, name := range protocol.DatabaseNames(main) {
		if e := c.Find(name); e != nil && e.View().Kind == tree.File && !slices.Contains(files, e) {
			files = append(files, e)
		}
	}
	if len(files) > 1 && !v.isSQLite(c.Find(main)) {
		return files[:1]
	}
	return files
}

// cachedBeside returns the cached files that hold the rest of file's data, if that is a
// database. It goes by names, as the main file may have no copy to look into.
func cachedBeside(c *cache.Cache, file *cache.Entry) (others []*cache.Entry) {
	if !file.View().Exists() {
		return nil
	}
	main, isCompanion := mainName(file.View().Links[0])
	if isScratch(file) || !isCompanion && !file.Copy.Exists() && !mayBeSQLite(file.View().Content.Size) {
		return nil
	}
	for _, name := range protocol.DatabaseNames(main) {
		if e := c.Find(name); e != nil && e.ID() != file.ID() && e.Copy.Exists() && !strings.HasSuffix(name.Name, scratchSuffix) {
			others = append(others, e)
		}
	}
	return others
}

// staleBeside returns the copies that a new version of file would not fit.
func staleBeside(c *cache.Cache, file *cache.Entry) []*cache.Entry {
	return slices.DeleteFunc(cachedBeside(c, file), func(e *cache.Entry) bool { return !e.IsStale() })
}

// versionsBeside returns the versions that go with file's current one.
func versionsBeside(c *cache.Cache, file *cache.Entry) map[tree.ID]content.Ref {
	versions := map[tree.ID]content.Ref{}
	for _, e := range cachedBeside(c, file) {
		versions[e.ID()] = e.View().Content
	}
	return versions
}

// fitBeside reports whether arrivals make a set with the copies that are beside the first
// of them by now. wanted is what versionsBeside said when they were asked for.
func fitBeside(c *cache.Cache, arrivals []arrival, wanted map[tree.ID]content.Ref) bool {
	first, file := arrivals[0], c.Entry(arrivals[0].file)
	return !slices.ContainsFunc(cachedBeside(c, file), func(other *cache.Entry) bool {
		isReplaced := slices.ContainsFunc(arrivals, func(a arrival) bool { return a.file == other.ID() && !a.isOvertaken(other) })
		// A later version goes with a file that has not changed since.
		isLater := first.isCurrent(file) && (!other.IsStale() || first.precedes(other.Copy))
		return !isReplaced && !isLater && other.Copy.Content != wanted[other.ID()]
	})
}

// isBound reports whether a file must stay as it is, neither evicted nor
// updated, because this node is using another file of its database.
func (v *Volume) isBound(c *cache.Cache, file *cache.Entry) bool {
	return v.isHeldOpen(c, file) || slices.ContainsFunc(v.setOf(c, file)[1:], func(other *cache.Entry) bool {
		return (other.Copy.Unsent || v.files[other.Node].isAhead()) && !isScratch(other)
	})
}

// isForeign reports whether file is another node's companion of a database that
// this node has changed, or has open at an older version. Applying it here would
// wreck both.
func (v *Volume) isForeign(c *cache.Cache, file *cache.Entry) bool {
	main, isCompanion := mainName(file.View().Links[0])
	isTheirs := !file.Copy.Exists() && file.Local == nil && file.Base.Author != v.author()
	return isCompanion && isTheirs && !isScratch(file) && v.isSQLite(c.Find(main)) &&
		(c.Find(main).Copy.Unsent || c.Find(main).IsStale() && v.isHeldOpen(c, file))
}

// databases describes the databases that records change. One whose files they
// link or rename is left to be certified file by file.
func (v *Volume) databases(c *cache.Cache, records []tree.Record) (all []protocol.Database) {
	var (
		mains  []tree.Link
		byName = map[tree.Link][]tree.Record{}
	)
	for _, r := range records {
		names := r.Names()
		if len(names) == 0 {
			names = lastKnown{c}.Object(r.Object).Links
		}
		for _, name := range names {
			byName[name] = append(byName[name], r)
			main, isCompanion := mainName(name)
			isMain := r.Op == tree.OpStore && v.outbox.files[r.Object].isSQLite
			if r.Kind == tree.File && (isCompanion || isMain) && !slices.Contains(mains, main) {
				mains = append(mains, main)
			}
		}
	}
	for _, main := range mains {
		db, plain := protocol.Database{Name: main}, true
		// Of a removed file there is no header to read. Taking the files for a
		// set can then do no more than keep them.
		removed := len(byName[main]) > 0
		for i, name := range protocol.DatabaseNames(main) {
			var ok bool
			db.Files[i], ok = v.databaseFile(c, name, byName[name])
			plain = plain && ok
			removed = removed && !slices.ContainsFunc(byName[name], func(r tree.Record) bool { return r.Op != tree.OpRemove })
		}
		if plain && (removed || v.isSQLite(c.Find(main))) {
			all = append(all, db)
		}
	}
	return all
}

// databaseFile describes one name of a database, given the batch's records at
// that name. It is not plain if a file is on its way to or from the name.
func (v *Volume) databaseFile(c *cache.Cache, name tree.Link, records []tree.Record) (file protocol.DatabaseFile, plain bool) {
	shown, atVice := c.Find(name), c.FindBase(name)
	if atVice != nil {
		ledger := c.Log.Ledger(atVice.ID())
		if atVice.Base.Kind != tree.File || len(atVice.Base.Links) > 1 || ledger.Namings > min(1, int(ledger.Removal)) ||
			ledger.Removal != 0 && atVice.LastName != name {
			return file, false
		}
		switch {
		case ledger.Store != 0 || ledger.Removal != 0:
			file.Object, file.Seen = atVice.ID(), ledger.Seen
		case atVice.Copy.Exists():
			file.Object, file.Seen.Content = atVice.ID(), atVice.Copy.Content
		case atVice.Base.Author == v.author():
			file.Object, file.Seen.Content = atVice.ID(), atVice.Base.Content
		default: // another node's, which was never opened here
		}
		file.Local = file.Seen.Content
	}
	if shown != nil && shown != atVice && (shown.View().Kind != tree.File || isOnTheMove(c, shown.ID())) {
		return file, false
	}
	created := map[tree.ID]bool{}
	for _, r := range records {
		switch {
		case r.Kind != tree.File || r.Op == tree.OpLink || r.Op == tree.OpRename || r.Op == tree.OpRemove && !r.Last, isOnTheMove(c, r.Object):
			return file, false
		case r.Op == tree.OpCreate:
			created[r.Object] = true
			file.Object, file.Local = r.Object, content.Ref{}
		case r.Op == tree.OpStore:
			file.Object, file.Local = r.Object, r.Content
		case r.Op == tree.OpRemove:
			file.Object, file.Local = tree.ID{}, content.Ref{}
		}
		if !created[r.Object] && r.Op != tree.OpSet {
			file.Seen = r.Seen
		}
	}
	return file, true
}

// isOnTheMove reports whether the log gives or takes a name of a file, other than by
// creating or removing it. A batch's stores may then be at other names than they seem.
func isOnTheMove(c *cache.Cache, file tree.ID) bool {
	ledger := c.Log.Ledger(file)
	return ledger.Namings > min(1, int(ledger.Create))+min(1, int(ledger.Removal))
}

// author is the name that Vice puts on this node's changes. The caller holds v.mu.
func (v *Volume) author() string { return cmp.Or(v.totals.Volume.Caller, v.config.Node) }
