package regain

import (
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/edit"
)

// database is the files of a SQLite database on both sides, in the order of protocol.DatabaseSuffixes.
// A log from one history would wreck the main file from the other, so they come back together or not at all.
type database struct {
	names [len(protocol.DatabaseSuffixes)]tree.Link
	// local has nil for a file that the node lacks.
	local  [len(protocol.DatabaseSuffixes)]*object
	server [len(protocol.DatabaseSuffixes)]tree.Object
}

// judgeDatabases passes over the files that cannot come back one by one.
func (m *merger) judgeDatabases() {
	byName := map[tree.Link]*object{}
	for _, o := range m.objects {
		if o.Kind == tree.File && o.Exists() {
			byName[m.names(o)[0]] = o
		}
	}
	for _, o := range m.objects {
		if o.Kind != tree.File || !o.Exists() || !protocol.IsWholePages(o.Content.Size) {
			continue
		}
		db := database{names: protocol.DatabaseNames(m.names(o)[0])}
		hasCompanion := false
		for i, name := range db.names {
			db.local[i], db.server[i] = byName[name], m.v.Lookup(name)
			hasCompanion = hasCompanion || i > 0 && (db.local[i] != nil || db.server[i].Exists())
		}
		if hasCompanion && db.local[0] == o {
			m.judgeDatabase(db)
		}
	}
}

func (m *merger) judgeDatabase(db database) {
	var isContested, isPartial, hasNews, serverHasLog bool
	for i := range edit.DataFiles {
		local, server := db.local[i], db.server[i]
		if server.Exists() && (local == nil || local.Content != server.Content) {
			note := m.note(server.ID)
			if local != nil && m.target(local.ID) == server.ID {
				note = m.note(local.ID)
			}
			isContested = isContested || !m.isUntouched(server, note, tree.Contents)
		}
		serverHasLog = serverHasLog || i > 0 && !server.Content.IsZero()
		if local != nil {
			isContested = isContested || local.verdicts[tree.Contents] == contested
			isPartial = isPartial || local.isMissing()
			hasNews = hasNews || local.hasBytes && local.verdicts[tree.Contents] != passed && local.Content != server.Content
		}
	}
	switch {
	case !isContested && !isPartial:
		if index := db.local[edit.DataFiles]; index != nil && slices.Contains(index.verdicts[:tree.Times], contested) {
			index.pass() // SQLite rebuilds it
		}
	case !isContested && db.local[0].hasBytes && !serverHasLog: // a main file is sound by itself
		m.passFiles(db, 1)
	default:
		if hasNews && db.local[0].hasBytes {
			m.keepAside(db)
		}
		m.passFiles(db, 0)
	}
}

// passFiles leaves the files of db, from the given one on, as Vice has them.
func (m *merger) passFiles(db database, from int) {
	for i := from; i < len(db.names); i++ {
		for _, o := range [...]*object{db.local[i], m.byID[db.server[i].ID]} {
			if o != nil {
				o.pass()
			}
		}
	}
}

// keepAside makes kept copies of the node's files, unless another node has brought the same.
func (m *merger) keepAside(db database) {
	var versions strings.Builder
	files := slices.Clone(db.local[:edit.DataFiles])
	for i, o := range files {
		if o == nil || !o.hasBytes || i > 0 && o.Content.IsZero() {
			files[i] = nil
		} else {
			versions.Write(o.Content.Hash[:])
		}
	}
	main := files[0]
	id, name := main.ID.Derive("kept", versions.String()), db.names[0]
	if !m.v.Object(id).ID.IsZero() {
		return
	}
	// A directory that Vice lacks may have been all that guarded the files.
	mode := main.Mode
	if m.v.Object(name.Dir).Kind != tree.Dir {
		name.Dir, mode = tree.Root, mode&0o700
	}
	kept := protocol.DatabaseNames(m.KeptName(name, m.batch.Node, protocol.DatabaseSuffixes[1:]...))
	for i, o := range files {
		if o == nil {
			continue
		}
		file := tree.Object{ID: id, Kind: tree.File, Traits: main.Traits, Content: o.Content, Author: m.batch.Node, Atime: o.Atime, Mtime: o.Mtime, Ctime: m.now}
		if file.Mode = mode; i > 0 {
			file.ID = id.Derive(protocol.DatabaseSuffixes[i])
		}
		_ = tree.Insert(m.v, file, kept[i], m.now) // the name is free
	}
	m.Open(protocol.Conflict{
		ID: id, Kind: protocol.BothWrote, Database: true, Name: name, KeptName: kept[0], ServerNode: db.server[0].Author, Record: m.store(main, unseenContents),
	})
}
