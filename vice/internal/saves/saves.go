// Package saves recognises that a program has saved a file by putting a new one in its place.
//
// To people that is a new version of one document, however it was done: by renaming a
// temporary file over the old one, by removing the old one first, or by renaming it to a
// backup that is then kept or removed. Find sees that in the net effect of a batch on a name.
// Vice notes it on the old file as a tree.Succession, and Current follows those notes.
package saves

import (
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/tree"
)

// Save is one name that passes from an old file to a new one.
type Save struct {
	Name     tree.Link
	Old, New tree.ID
	// Backup is where Old is moved to, if anywhere, and IsKept says that it is not then removed.
	Backup tree.Link
	IsKept bool
	// Prior is what the saver knew of Old, its contents included. It is nil if that was not sent.
	Prior *tree.Prior

	// Start is the record that takes the name from Old, and End the one that gives it to New.
	// If New is zero, so is End: a later batch may complete the save. One that does has
	// IsResumed, and starts at its End.
	Start, End tree.Record
	IsResumed  bool

	// IsRepeat says that Old is itself the New of an earlier save of the batch.
	IsRepeat bool
	// Latest is the document's last version in the batch, and LatestName where that ends up.
	Latest     tree.ID
	LatestName tree.Link
}

// Pending returns the file that an earlier batch of the node has moved from name to a backup,
// if nothing has taken that name since.
type Pending func(name tree.Link) tree.Object

// life is what a batch does to one file.
type life struct {
	isCreated, isRemoved, isRotated bool
	// names are those that the batch has given it and not taken again, and lastName is the
	// last that it has taken.
	names    []tree.Link
	lastName tree.Link
	// These are the positions, counted from 1, of its creation, its last store and its last new name.
	createdAt, storedAt, namedAt int
	isEmpty                      bool
}

// candidate is a name that a file has lost, at a position of the batch.
type candidate struct {
	Save
	at int
	// isLast is false if the file had other names then.
	isLast bool
}

// finder is the state of Find.
type finder struct {
	pending    Pending
	lives      map[tree.ID]*life
	newDirs    map[tree.ID]bool
	candidates []*candidate
	vacant     map[tree.Link]*candidate
	position   int
}

// Find returns the saves among the records of a batch, in the order of their starts.
func Find(records []tree.Record, pending Pending) []Save {
	f := finder{pending: pending, lives: map[tree.ID]*life{}, newDirs: map[tree.ID]bool{}, vacant: map[tree.Link]*candidate{}}
	for _, r := range records {
		f.position++
		if r.Kind == tree.File {
			f.read(r)
		} else if r.Op == tree.OpCreate {
			f.newDirs[r.Object] = true
		}
	}
	return f.chain(f.choose())
}

func (f *finder) life(id tree.ID) *life {
	if f.lives[id] == nil {
		f.lives[id] = &life{}
	}
	return f.lives[id]
}

func (f *finder) read(r tree.Record) {
	l := f.life(r.Object)
	if victim, name := r.Victim(); !victim.IsZero() {
		prior := r.ReplacedPrior
		if r.Op == tree.OpRemove {
			prior = r.Prior
		}
		f.lose(victim, name, r, withSeen(prior, r.Seen)).isLast = r.Last
		f.life(victim).isRemoved = r.Last
	}
	switch r.Op {
	case tree.OpCreate:
		l.isCreated, l.isEmpty, l.createdAt = true, true, f.position
		f.take(r)
	case tree.OpStore:
		l.storedAt, l.isEmpty = f.position, r.Content.IsZero()
	case tree.OpLink:
		f.take(r)
	case tree.OpRename:
		f.lose(r.Object, r.From, r, r.Prior).isLast = true
		l.isRotated = l.isRotated || isRotation(r.From, r.To)
		f.take(r)
	case tree.OpSet, tree.OpRemove:
	}
}

// withSeen completes the Prior of a record's victim.
func withSeen(prior *tree.Prior, seen tree.Seen) *tree.Prior {
	if prior == nil {
		return nil
	}
	whole := *prior
	whole.Seen = seen
	return &whole
}

func (f *finder) lose(file tree.ID, name tree.Link, r tree.Record, prior *tree.Prior) *candidate {
	l := f.life(file)
	l.names, l.lastName = slices.DeleteFunc(l.names, func(other tree.Link) bool { return other == name }), name
	c := &candidate{Save: Save{Name: name, Old: file, Prior: prior, Start: r}, at: f.position}
	f.candidates, f.vacant[name] = append(f.candidates, c), c
	return c
}

func (f *finder) take(r tree.Record) {
	l := f.life(r.Object)
	l.names, l.namedAt = append(l.names, r.To), f.position
	c := f.vacant[r.To]
	if c == nil && !f.newDirs[r.To.Dir] {
		c = f.resume(r)
	}
	if c != nil {
		c.New, c.End = r.Object, r
		delete(f.vacant, r.To)
	}
}

// resume returns the save of an earlier batch that r completes, or nil.
func (f *finder) resume(r tree.Record) *candidate {
	old := f.pending(r.To)
	if !old.Succession.IsPending() {
		return nil
	}
	save := Save{Name: r.To, Old: old.ID, Backup: old.Succession.Backup, Prior: old.Succession.Prior, Start: r, IsResumed: true}
	c := &candidate{Save: save, at: f.position, isLast: true}
	f.candidates = append(f.candidates, c)
	return c
}

// choose returns the candidates that are saves. A file is the Old of one at most.
func (f *finder) choose() (saves []Save) {
	isOld, isNew := map[tree.ID]bool{}, map[tree.ID]bool{}
	for _, c := range f.candidates {
		isKnownToOthers := !f.life(c.Old).isCreated || isNew[c.Old]
		if isKnownToOthers && !isOld[c.Old] && c.New != c.Old && f.isSave(c) {
			saves, isOld[c.Old], isNew[c.New] = append(saves, c.Save), true, true
		}
	}
	// A file that becomes a backup is no new version of the backup before it.
	backups := map[tree.ID]tree.Link{}
	moves := map[tree.ID]bool{}
	for _, s := range saves {
		backups[s.Old], moves[s.Start.ID] = s.Backup, s.Start.Object == s.Old
	}
	return slices.DeleteFunc(saves, func(s Save) bool { return backups[s.New] == s.Name || moves[s.End.ID] && s.End.Object == s.New })
}

// isSave judges a candidate by what becomes of its old file, and notes that in it.
func (f *finder) isSave(c *candidate) bool {
	old := f.life(c.Old)
	isPrepared := f.isPrepared(c)
	if old.isRotated && !isPrepared || old.storedAt > c.at { // it is a file in its own right
		return false
	}
	c.IsKept = !old.isRemoved
	switch {
	case c.IsResumed:
		return len(old.names) == 0 && f.fillsBackedUpName(c)
	case c.IsKept:
		if len(old.names) != 1 || !isPrepared && !isBackup(c.Name, old.names[0]) {
			return false
		}
		c.Backup = old.names[0]
		return f.fillsBackedUpName(c)
	case c.New.IsZero():
		return false
	case old.lastName == c.Name:
		return c.isLast
	default:
		// A backup that does not outlive the save can have any name. But a temporary name
		// that is used again, for another file, has not been saved.
		c.Backup = old.lastName
		return isPrepared || isBackup(c.Name, c.Backup) || f.vacantAtEnd(c.Backup) && slices.Contains(f.life(c.New).names, c.Name)
	}
}

// isPrepared reports whether the new file was ready under a temporary name when the old one got
// a name that may be a backup's. A log's successor is made after the rotation.
func (f *finder) isPrepared(c *candidate) bool {
	old, next := f.life(c.Old), f.life(c.New)
	isReady := next.isCreated && next.createdAt < old.namedAt && !next.isEmpty && !next.isRotated
	isMovedIn := c.End.Op == tree.OpRename && c.End.From.Name != c.Name.Name
	backup := old.lastName // which a later save has removed
	if len(old.names) > 0 {
		backup = old.names[0]
	}
	return isReady && isMovedIn && backup != c.Name && mayBeBackup(c.Name, backup)
}

func (f *finder) vacantAtEnd(name tree.Link) bool { return f.vacant[name] != nil }

// fillsBackedUpName is false for an empty new file, which starts a log anew, unless the
// backup is an editor's.
func (f *finder) fillsBackedUpName(c *candidate) bool {
	return c.New.IsZero() || !f.life(c.New).isEmpty || f.life(c.New).isRemoved || strings.HasSuffix(c.Backup.Name, "~")
}

// chain finds the latest version of each save's document, and drops the saves of those
// that the batch removes in the end.
func (f *finder) chain(saves []Save) []Save {
	next := map[tree.ID]*Save{} // by Old
	for i := range slices.Backward(saves) {
		s := &saves[i]
		if later := next[s.New]; later != nil && !later.Latest.IsZero() {
			s.Latest, s.LatestName, later.IsRepeat = later.Latest, later.LatestName, true
		} else if l := f.life(s.New); len(l.names) > 0 {
			s.Latest, s.LatestName = s.New, l.names[0]
		}
		next[s.Old] = s
	}
	return slices.DeleteFunc(saves, func(s Save) bool { return !s.New.IsZero() && s.Latest.IsZero() })
}
