package volume

import (
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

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

// databaseFiles returns file and the others whose names make a database with it.
func databaseFiles(c *cache.Cache, file *cache.Entry) []*cache.Entry {
	files := []*cache.Entry{file}
	main, _ := mainName(file.View().Links[0])
	for _, name := range protocol.DatabaseNames(main) {
		if e := c.Find(name); e != nil && e.View().Kind == tree.File && !slices.Contains(files, e) {
			files = append(files, e)
		}
	}
	return files
}

// databases describes the SQLite databases that records change. One whose files
// they link or rename is left to be certified file by file.
func (v *Volume) databases(c *cache.Cache, records []tree.Record) (all []protocol.Database) {
	var (
		mains  []tree.Link
		byName = map[tree.Link][]tree.Record{}
	)
	for _, r := range records {
		names := r.Names()
		if e := c.Entry(r.Object); len(names) == 0 && e != nil {
			names = append(slices.Clip(e.View().Links), e.LastName)
		}
		for _, name := range names {
			byName[name] = append(byName[name], r)
			main, isCompanion := mainName(name)
			isMain := r.Op == tree.OpStore && v.outbox.files[r.Object].isSQLite && name.Name != ""
			if r.Kind == tree.File && (isCompanion || isMain) && !slices.Contains(mains, main) {
				mains = append(mains, main)
			}
		}
	}
	for _, main := range mains {
		db, plain := protocol.Database{Name: main}, true
		for i, name := range protocol.DatabaseNames(main) {
			var ok bool
			db.Files[i], ok = databaseFile(c, c.Find(name), byName[name], i == 0)
			plain = plain && ok
		}
		if plain && (db.Files[0].Object != tree.ID{} || len(byName[main]) > 0) {
			all = append(all, db)
		}
	}
	return all
}

// databaseFile describes one name of a database: e has it now, and records are
// the batch's at that name.
func databaseFile(c *cache.Cache, e *cache.Entry, records []tree.Record, isMain bool) (file protocol.DatabaseFile, plain bool) {
	// A companion that was never opened here is another node's, just learnt of.
	if e != nil && e.Base.Exists() && (isMain || e.Copy.Exists()) {
		file.Object, file.Seen = e.ID(), c.Log.Ledger(e.ID()).Seen
		if !e.Copy.Exists() {
			file.Seen.Content = e.Base.Content
		} else if !e.Copy.Unsent {
			file.Seen.Content = e.Copy.Content
		}
		file.Local = file.Seen.Content
	}
	if e != nil && (e.View().Kind != tree.File || len(e.View().Links) > 1) {
		return file, false
	}
	created := map[tree.ID]bool{}
	for _, r := range records {
		switch {
		case r.Kind != tree.File || r.Op == tree.OpLink || r.Op == tree.OpRename:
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
