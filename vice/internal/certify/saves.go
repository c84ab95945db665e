package certify

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/saves"
)

// A save that puts a new file in the place of an old one is a write of that document.
//
// If another node has saved, follow sends this node's records on to the new file. If this node
// has saved, and the document is as it knew it, its records apply as they are. Otherwise the
// document stays, and at the end of the batch the new file becomes a kept copy beside it, which
// reviewAsides merges into it if it can.

// save is a saves.Save with what the batch has found at its start.
type save struct {
	saves.Save
	outcome saveOutcome
	// document is the file that the save is a write of: Old, or what has replaced it.
	document tree.ID
	// old is Old as it was then.
	old tree.Object
}

type saveOutcome int

const (
	notStarted  saveOutcome = iota // it belongs to a database or a set that is kept aside
	asMeant                        // no other node has changed the document
	ofKeptCopy                     // Old has become a kept copy, which its node has not heard yet
	overRemoved                    // another node has removed the document
	contested                      // another node has written it, saved it, moved it or set an attribute
)

// savesRound is what one round knows about saves.
type savesRound struct {
	saves   []*save
	byStart map[tree.ID][]*save
	// retired are the old files of saves whose remaining records must not apply.
	retired map[tree.ID]bool
	// followed are the files to which follow has sent records about their earlier versions.
	followed map[tree.ID]bool
}

func findSaves(v Volume, batch protocol.Batch) savesRound {
	round := savesRound{byStart: map[tree.ID][]*save{}, retired: map[tree.ID]bool{}, followed: map[tree.ID]bool{}}
	pending := func(name tree.Link) tree.Object {
		if old := v.PendingSave(name); old.Succession.IsPending() && old.Succession.Node == batch.Node {
			return old
		}
		return tree.Object{}
	}
	for _, found := range saves.Find(batch.Records, pending) {
		s := &save{Save: found}
		round.saves, round.byStart[s.Start.ID] = append(round.saves, s), append(round.byStart[s.Start.ID], s)
	}
	return round
}

// follow returns r for the version that another node has saved in the place of r's file, if any.
func (c *certifier) follow(r tree.Record) tree.Record {
	if r.Kind != tree.File || r.Op == tree.OpCreate {
		return r
	}
	known, name := c.v.Object(r.Object), c.knownName(r)
	keepsIt := r.Op != tree.OpSet && r.Op != tree.OpRemove
	switch {
	case known.Exists() && known.Succession == nil, known.HasLink(r.To), c.passedOver[r.Object], c.scratch[name]:
	case known.ID.IsZero() && r.To != tree.Link{}: // Vice has never had it, so the file at that name is another
	case saves.KnowsAsBackup(known, name):
		if keepsIt && known.Exists() { // it is a file in its own right now
			known.Succession = nil
			c.v.Put(known)
		}
	default:
		if current := saves.Current(c.v, r.Object, name); current.Exists() && current.ID != r.Object && !c.made[current.ID] {
			if keepsIt {
				c.redirect(r.Object, current.ID)
			}
			// The node's file becomes the new version, and must not get an earlier time by that.
			if shown := max(known.Mtime, c.context[r.Object].Mtime); keepsIt && r.Op != tree.OpStore && current.Mtime < shown {
				c.Redate(current.ID, shown)
			}
			c.followed[current.ID], r = true, r.Redirected(r.Object, current.ID)
		}
	}
	if c.followed[r.Object] && r.Op != tree.OpRename {
		r.Seen.Stores = nil // those were stores of another file
	}
	return r
}

// knownName returns a name that r's object had on its node, or the zero Link.
func (c *certifier) knownName(r tree.Record) tree.Link {
	switch links := c.context[r.Object].Links; {
	case r.From != tree.Link{}:
		return r.From
	case r.Prior != nil:
		return c.retargetName(r.Prior.Name)
	case len(links) > 0:
		return c.retargetName(links[0])
	default:
		return tree.Link{}
	}
}

func (c *certifier) retargetName(name tree.Link) tree.Link {
	name.Dir = c.target(name.Dir)
	return name
}

// startSave judges a save before its first record.
func (c *certifier) startSave(s *save) {
	name, backup := c.retargetName(s.Name), c.retargetName(s.Backup)
	old := c.v.Object(c.target(s.Old))
	s.outcome, s.document, s.old, s.Prior = asMeant, c.target(s.Old), old, c.priorOf(s, old)
	if s.IsRepeat || s.New.IsZero() {
		return
	}
	if at, found := c.locate(old, name); found && at != name {
		s.outcome = ofKeptCopy
		return
	}
	document := saves.Current(c.v, s.document, name)
	if !document.Exists() {
		// If the node has begun by removing the file, both sides have, and the new one is just new.
		if !s.IsResumed && s.Start.Op != tree.OpRemove {
			s.outcome, c.retired[s.Old] = overRemoved, true
		}
		return
	}
	others := slices.DeleteFunc(slices.Clone(document.Links), func(link tree.Link) bool { return link == backup })
	if len(others) == 0 { // the move to the backup has been made already
		others = []tree.Link{name}
	}
	if document.ID != old.ID {
		c.followed[document.ID] = true
	}
	isKnown := others[0] == name && !c.followed[document.ID] && c.knewContents(document, s.Prior, s.Start) && !c.belief(document, s.Prior).isOutdated
	// A save takes one name from a file that has several, and leaves the file to the others.
	if isKnown || document.Kind != tree.File || len(others) > 1 {
		return
	}
	switch {
	case document.ID == old.ID && document.HasLink(backup) && !document.HasLink(others[0]):
		c.splitBackup(s, document, others[0])
	case document.ID == old.ID && s.IsKept && s.Start.Object == s.Old:
		move := c.retarget(s.Start)
		move.From = others[0]
		c.rename(move)
		c.splitBackup(s, c.v.Object(document.ID), others[0])
	case document.ID == old.ID && s.IsKept && document.HasLink(backup):
		c.Unlink(document, others[0])
		c.splitBackup(s, c.v.Object(document.ID), others[0])
	default:
		if document.ID == old.ID && document.HasLink(backup) {
			c.Unlink(document, backup)
		}
		s.outcome, s.document, c.retired[s.Old] = contested, document.ID, !s.IsResumed
	}
}

// priorOf returns what the saver knew of the old file. If it has not said, the context has to do.
func (c *certifier) priorOf(s *save, old tree.Object) *tree.Prior {
	if s.Prior != nil && c.stores[s.Old] == nil {
		return s.Prior
	}
	prior := tree.Prior{Stamp: c.v.State().Stamp, Access: old.Access(), Seen: tree.Seen{Content: old.Content}}
	known, isInContext := c.context[s.Old]
	switch victim, _ := s.Start.Victim(); {
	case s.Prior != nil:
		prior = *s.Prior
	case victim == s.Old:
		prior.Seen = s.Start.Seen
	case isInContext:
		prior.Seen.Content = known.Content
	}
	if s.Prior == nil && !old.Exists() {
		prior.Access = c.intended[s.Latest]
	}
	if store := c.stores[s.Old]; store != nil { // the node has written the file before it saved it
		prior.Seen.Content = store.Content
	}
	return &prior
}

// splitBackup is for a document that has become a backup with changes that the saver had not
// seen. It comes back to name as a file of its own, and the old file stays the backup.
func (c *certifier) splitBackup(s *save, backup tree.Object, name tree.Link) {
	document := backup
	document.ID, document.Links, document.Succession = s.Start.ID.Derive("document"), nil, nil
	if c.v.Object(document.ID).Exists() || tree.Insert(c.v, document, name, c.now) != nil {
		return
	}
	backup.Succession = &tree.Succession{Name: name, Backup: c.retargetName(s.Backup), By: document.ID, IsCarried: true}
	c.v.Put(backup)
	s.outcome, s.document = contested, document.ID
}

// withoutRetired returns what is left to do of a record of a save that has not applied as meant.
func (c *certifier) withoutRetired(r tree.Record) (_ tree.Record, isLeft bool) {
	isSettled := func(id tree.ID) bool {
		return c.retired[id] || slices.ContainsFunc(c.byStart[r.ID], func(s *save) bool { return s.Old == id && s.outcome == contested })
	}
	if isSettled(r.Replaced) {
		r.Replaced, r.Last = tree.ID{}, false
	}
	if !isSettled(r.Object) {
		return r, true
	}
	// If the old file has been moved after all, that has done the record's work.
	return r.Displacement(), c.retired[r.Object] && !r.Replaced.IsZero()
}

// finishSaves runs at the end of the batch, when each document's last version is known.
func (c *certifier) finishSaves() {
	for _, s := range c.saves {
		switch s.outcome {
		case asMeant:
			c.noteSuccession(s)
		case ofKeptCopy:
			c.noteSuccession(s)
			if _, isAside := c.bases[s.Latest]; isAside { // it holds what could not be merged before
				c.bases[s.Latest] = nil
			}
		case overRemoved:
			c.noteSaveRevived(s)
		case contested:
			c.bringTogether(s)
		case notStarted:
		}
	}
}

// noteSuccession leads those who still know the old file to the new one.
func (c *certifier) noteSuccession(s *save) {
	old, note := c.v.Object(c.target(s.Old)), tree.Succession{Name: c.retargetName(s.Name), Backup: c.retargetName(s.Backup)}
	hasLeft := !old.Exists() || len(old.Links) == 1 && old.HasLink(note.Backup)
	if old.ID.IsZero() || !hasLeft || old.Succession != nil && !old.Succession.IsPending() {
		return
	}
	if s.New.IsZero() {
		note.Node, note.Prior = c.node, s.Prior
	} else if note.By = c.target(s.New); note.By == old.ID || !c.hasArrived(s) {
		return
	}
	old.Succession = &note
	c.v.Put(old)
	// A wrong clock must not take the document's time back.
	if latest := c.v.Object(s.Latest); s.End.Time < s.old.Ctime && latest.Exists() && latest.Mtime <= s.old.Mtime && !c.dated[s.Latest] {
		c.SetMtime(latest, s.old.MtimeAt(latest.Mtime))
	}
}

// hasArrived reports whether the latest version is where its node has put it, or is kept beside that.
func (c *certifier) hasArrived(s *save) bool {
	_, found := c.locate(c.v.Object(c.target(s.Latest)), c.retargetName(s.LatestName))
	return found
}

func (c *certifier) noteSaveRevived(s *save) {
	file := c.v.Object(s.Latest)
	if c.v.Object(s.document).Lost != nil { // nobody has removed it: Vice has lost it
		return
	}
	// SQLite removes and makes the other files of a database as it goes.
	if file.HasLink(c.retargetName(s.LatestName)) && c.databases[s.Latest] == nil {
		c.v.DeleteConflict(c.revivals[s.Latest])
		write := tree.Record{ID: s.End.ID, Op: tree.OpStore, Time: s.End.Time, Object: file.ID, Kind: tree.File, Content: file.Content}
		c.note(protocol.Revived, write, c.v.Object(s.document))
	}
}

// bringTogether applies the moves of a contested save to its document, and makes the latest
// version a kept copy of that.
func (c *certifier) bringTogether(s *save) {
	file := c.v.Object(s.Latest)
	if len(file.Links) != 1 || !c.hasArrived(s) || !c.v.Object(s.document).Exists() || s.document == file.ID {
		return
	}
	if name, latest := c.retargetName(s.Name), c.retargetName(s.LatestName); latest != name {
		c.keepBeside(s, latest)
		c.changeWay(tree.Record{ID: s.End.ID, Op: tree.OpRename, Time: s.End.Time, Object: s.document, Kind: tree.File, From: name, To: latest, Prior: s.Prior})
	}
	c.keepBeside(s, c.v.Object(s.document).Links[0])
}

// keepBeside makes the latest version of a save the kept copy for name.
func (c *certifier) keepBeside(s *save, name tree.Link) {
	file := c.v.Object(s.Latest)
	conflict, found := c.v.Conflict(file.ID)
	if !found || !conflict.HasKeptCopy() || conflict.Name != name {
		conflict = protocol.Conflict{ID: file.ID, Kind: protocol.BothWrote, Name: name, KeptName: c.KeptName(name, c.node)}
		c.Move(file, file.Links[0], conflict.KeptName)
	}
	conflict.Record, conflict.ServerNode = c.retarget(s.End), c.v.Object(s.document).Author
	c.setAside(conflict, &s.Prior.Seen.Content)
	c.priors[file.ID] = s.Prior
}
