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
	for _, main := range mains {
		db, plain := protocol.Database{Name: main}, true
		// Of a removed file there is no header to read. Taking the files for a
		// set can then do no more than keep them.
		removed := len(byName[main]) > 0
		for i, name := range protocol.DatabaseNames(main) {
			var ok bool
			db.Files[i], ok = o.databaseFile(c, name, byName[name])
			plain = plain && ok
			removed = removed && !slices.ContainsFunc(byName[name], func(r tree.Record) bool { return r.Op != tree.OpRemove })
		}
		if plain && (removed || sqliteset.IsMain(o.config.Blobs, c.Find(main))) {
			all = append(all, db)
		}
	}
	return all
}

// databaseFile describes one name of a database, given the batch's records at
// that name. It is not plain if a file is on its way to or from the name.
func (o *Outbox) databaseFile(c *cache.Cache, name tree.Link, records []tree.Record) (file protocol.DatabaseFile, plain bool) {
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
		case atVice.Base.Author == cmp.Or(c.Totals.Volume.Caller, o.config.Node):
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
