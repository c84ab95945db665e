package upload

import (
	"cmp"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// databases describes the databases that records change. One whose files they
// link or rename is left to be certified file by file.
func (o *Outbox) databases(c *cache.Cache, records []tree.Record, files map[tree.ID]*outgoing) (all []protocol.Database) {
	var (
		mains  []tree.Link
		isMet  = map[tree.Link]bool{}
		byName = map[tree.Link][]tree.Record{}
	)
	for _, r := range records {
		for _, name := range namesOf(c, r) {
			byName[name] = append(byName[name], r)
			main, isCompanion := sqliteset.MainName(name)
			isMain := r.Op == tree.OpStore && files[r.Object].isSQLite
			if r.Kind == tree.File && (isCompanion || isMain) && !isMet[main] {
				mains, isMet[main] = append(mains, main), true
			}
		}
	}
	removedSince := map[tree.Link]*cache.Entry{}
	for id, file := range files {
		if file.seq == 0 && c.Log.Ledger(id).Removal != 0 {
			removedSince[c.Entry(id).LastName] = c.Entry(id)
		}
	}
	for _, main := range mains {
		db, plain := protocol.Database{Name: main}, true
		// Of a removed file there is no header to read. Taking the files for a
		// set can then do no more than keep them.
		removed := len(byName[main]) > 0
		for i, name := range protocol.DatabaseNames(main) {
			var ok bool
			db.Files[i], ok = o.databaseFile(c, name, byName[name], removedSince[name])
			plain = plain && ok
			removed = removed && !slices.ContainsFunc(byName[name], func(r tree.Record) bool { return r.Op != tree.OpRemove })
		}
		if plain && (removed || sqliteset.IsMain(o.config.Blobs, c.Find(main))) {
			db.OnlyRead = isOnlyRead(db, c.Find(main))
			all = append(all, db)
		}
	}
	return all
}

// isOnlyRead reports whether no commit to a database is unsent.
func isOnlyRead(db protocol.Database, main *cache.Entry) bool {
	log := db.Files[1]
	isLogWritten := !log.Local.IsZero() && log.Local != log.Seen.Content
	return main != nil && main.Copy.Commit == 0 && protocol.IsWholePages(main.Copy.Size) && !isLogWritten
}

// databaseFile describes one name of a database as programs here have seen it, whatever
// other nodes have put there. records are the batch's at that name, and removed, which may be
// nil, is the unchanged file that had the name at the cut and is gone since. It is not plain if a file is on its way to or
// from the name.
func (o *Outbox) databaseFile(c *cache.Cache, name tree.Link, records []tree.Record, removed *cache.Entry) (file protocol.DatabaseFile, plain bool) {
	shown, atVice := c.Find(name), c.FindBase(name)
	if atVice != nil {
		ledger := c.Log.Ledger(atVice.ID())
		if atVice.Base.Kind != tree.File || len(atVice.Base.Links) > 1 || ledger.Namings > min(1, int(ledger.Removal)) ||
			ledger.Removal != 0 && atVice.LastName != name {
			return file, false
		}
	}
	if shown != nil && shown != atVice && (shown.View().Kind != tree.File || isOnTheMove(c, shown.ID())) {
		return file, false
	}
	// The node may have removed the file since the cut, and so be shown another.
	for _, e := range [...]*cache.Entry{removed, atVice} {
		if e != nil && e.LastName == name && c.Log.Ledger(e.ID()).Removal != 0 {
			shown = e
			break
		}
	}
	file = o.asSent(c, shown)
	hasSeen := false
	for _, r := range records {
		switch {
		case r.Kind != tree.File || r.Op == tree.OpLink || r.Op == tree.OpRename || r.Op == tree.OpRemove && !r.Last, isOnTheMove(c, r.Object):
			return file, false
		case r.Op == tree.OpSet:
			continue
		case r.Op == tree.OpRemove:
			file.Object, file.Local = tree.ID{}, content.Ref{}
		default:
			file.Object, file.Local = r.Object, r.Content
		}
		if !hasSeen { // a creation has seen nothing
			file.Seen, hasSeen = r.Seen, true
		}
	}
	return file, true
}

// asSent describes a file, which may be nil, as it was before the records that are in the log.
func (o *Outbox) asSent(c *cache.Cache, e *cache.Entry) (file protocol.DatabaseFile) {
	if e == nil {
		return file
	}
	switch ledger := c.Log.Ledger(e.ID()); {
	case ledger.Create != 0:
	case ledger.Store != 0 || ledger.Removal != 0:
		file.Object, file.Seen = e.ID(), ledger.Seen
	case e.Copy.Exists():
		file.Object, file.Seen.Content = e.ID(), e.Copy.Content
	case e.Base.Content.IsZero() || sqliteset.IsScratch(e) || e.Base.Author == cmp.Or(c.Totals.Volume.Caller, o.config.Node):
		file.Object, file.Seen.Content = e.ID(), e.Base.Content
	default: // another node's, which was never opened here
	}
	file.Local = file.Seen.Content
	return file
}

// isOnTheMove reports whether the log gives or takes a name of a file, other than by
// creating or removing it. A batch's stores may then be at other names than they seem.
func isOnTheMove(c *cache.Cache, file tree.ID) bool {
	ledger := c.Log.Ledger(file)
	return ledger.Namings > min(1, int(ledger.Create))+min(1, int(ledger.Removal))
}
