package certify

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/edit"
	"github.com/kubecoda/kubecoda/vice/internal/permit"
)

// keptDir is the directory in which an atomic set is kept aside. The set's records
// apply there: what they create is created there, and what they change is copied
// there first, below copies of the directories above it. It starts as a copy of the
// root, and finish cuts it down to the deepest directory that has all the changes.
type keptDir struct {
	*certifier
	*atomicSet
	top tree.ID
	// copyOf has the copy of each original, and copies describes each copy.
	copyOf map[tree.ID]tree.ID
	copies map[tree.ID]*edit.Copy
	// changed has the directories with a change that leaves no entry in them.
	changed map[tree.ID]bool
	// taken has the names that the set takes from originals.
	taken map[tree.Link]bool
	// wholeDatabases are those that the set changes.
	wholeDatabases []*database
	plan           edit.Plan
}

// keptDir returns a set's directory, which it makes at the set's first record.
func (c *certifier) keptDir(set *atomicSet) *keptDir {
	if k := c.keptDirOf[set]; k != nil {
		return k
	}
	k := &keptDir{
		certifier: c, atomicSet: set,
		copyOf: map[tree.ID]tree.ID{}, copies: map[tree.ID]*edit.Copy{}, changed: map[tree.ID]bool{}, taken: map[tree.Link]bool{},
	}
	c.keptDirOf[set], c.keptDirs = k, append(c.keptDirs, k)
	top := k.newCopy(c.v.Object(tree.Root))
	k.top = top.ID
	k.insertAt(top, c.KeptName(topName, c.node))
	return k
}

// topName is what the kept directory is named after if the changes span the whole volume.
var topName = tree.Link{Dir: tree.Root, Name: "changes"}

func (k *keptDir) apply(r tree.Record) {
	if db := k.databases[r.Object]; db != nil && db.keptIn != k {
		db.keptIn, k.wholeDatabases = k, append(k.wholeDatabases, db)
	}
	isWritten := k.writes[r.Object]
	if r = k.retarget(r); k.v.Object(r.Object).Exists() { // the context stands in for a file that is gone
		r = k.follow(r)
	}
	switch r.Op {
	case tree.OpCreate:
		k.create(r)
	case tree.OpStore:
		k.write(r)
	case tree.OpSet:
		k.set(r, isWritten)
	case tree.OpRemove:
		k.remove(r)
	case tree.OpLink, tree.OpRename:
		k.name(r, isWritten)
	}
}

func (k *keptDir) create(r tree.Record) {
	if !k.v.Object(r.Object).Exists() { // or else dir has made it early, for an earlier record's sake
		o := tree.NewObject(r)
		o.Author = k.node
		name := k.place(r.To)
		if !k.v.Object(r.Object).Exists() {
			k.insertAt(o, k.vacate(name))
		}
	}
}

func (k *keptDir) write(r tree.Record) {
	o := k.inPlace(r.Object)
	if o.Kind != tree.File {
		// Nothing says what or where the file was, and its contents must not be lost.
		o = k.newCopy(tree.Object{ID: r.Object, Kind: tree.File, Traits: tree.Traits{Mode: 0o600}})
		k.insertAt(o, tree.Link{Dir: k.top, Name: "recovered-" + r.Object.String()})
	}
	if c := k.copies[o.ID]; c != nil {
		c.Written = true
		if believed := k.belief(k.v.Object(c.Original), r.Prior); believed.isOutdated {
			access, ok := permit.Withhold(o.Access(), believed.Access)
			if !ok {
				access = believed.Access
			}
			c.Was = c.Was.WithAccess(access)
			k.SetAccess(o.ID, access)
		}
	}
	k.redirect(r.Object, o.ID)
	r.Object = o.ID
	_ = k.Perform(r) // it is a file
}

// set changes an attribute of a directory's copy, or of a file that the set makes, writes
// or moves. Other files are not copied for it.
func (k *keptDir) set(r tree.Record, isWritten bool) {
	o := k.own(r.Object)
	if isWritten || r.Kind == tree.Dir {
		o = k.inPlace(r.Object)
	} else if source := k.source(r.Object); !o.Exists() && len(source.Links) > 0 {
		k.changed[k.dir(source.Links[0].Dir)] = true
	}
	k.changed[o.ID] = true
	copied := k.copies[o.ID]
	if o.Exists() && copied == nil { // the set has made it
		_ = k.Perform(r) // only too many extended attributes fail, and the node has refused those
		return
	}
	k.plan.Attributes = append(k.plan.Attributes, edit.AttributeChange{Object: k.original(r.Object), Attribute: r.Attribute, Value: r.Value})
	if copied == nil {
		return
	}
	if r.Object = o.ID; r.Attribute == tree.Mode {
		r.Value.Number &= int64(widestMode(o))
	} else if !r.Attribute.IsTime() && o.Get(r.Attribute) != r.Was {
		return
	}
	if k.Perform(r) == nil {
		copied.Was = copied.Was.With(r.Attribute, r.Value)
	}
}

// widestMode is the mode beyond which a copy would be open to more people than it is.
func widestMode(o tree.Object) uint32 {
	if o.Kind == tree.Dir {
		return o.Mode | 0o3700
	}
	return o.Mode | 0o711
}

func (k *keptDir) remove(r tree.Record) {
	isLast := r.Last || r.Kind == tree.Dir
	o, name := k.own(r.Object), k.place(r.From)
	k.changed[name.Dir] = true
	if copied := k.copies[o.ID]; !o.Exists() || copied != nil {
		removal := edit.Removal{Object: k.original(r.Object), Last: isLast, File: r.Kind == tree.File}
		if !o.HasLink(name) || copied.At == name { // or else the set has given it that name
			removal.Name = r.From
		}
		k.takeName(removal)
	}
	switch {
	case isLast:
		for _, link := range o.Links {
			k.Unlink(o, link) // a directory that is not empty stays
		}
	case !o.HasLink(name):
	case len(o.Links) > 1:
		k.Unlink(o, name)
	default:
		k.moveToOtherName(o)
	}
}

// moveToOtherName saves a copy that loses its only name while its original has another.
func (k *keptDir) moveToOtherName(o tree.Object) {
	for _, link := range k.v.Object(k.original(o.ID)).Links {
		if copied := k.copies[o.ID]; copied != nil && !k.taken[link] {
			copied.At = k.free(k.place(link))
			k.Move(o, o.Links[0], copied.At)
			return
		}
	}
}

func (k *keptDir) takeName(removal edit.Removal) {
	k.plan.Removals, k.taken[removal.Name] = append(k.plan.Removals, removal), true
}

// name applies a link or a rename.
func (k *keptDir) name(r tree.Record, isWritten bool) {
	if !r.Replaced.IsZero() {
		k.remove(r.Displacement())
	}
	if r.Kind == tree.Dir {
		k.dir(r.Object)
	}
	var from tree.Link
	if r.Op == tree.OpRename {
		from = k.place(r.From)
		k.changed[from.Dir] = true
	}
	to := k.place(r.To)
	source, o := k.v.Object(k.original(r.Object)), k.own(r.Object)
	if !o.Exists() {
		if o = k.copyFile(r.Object); o.ID.IsZero() {
			return // both sides have removed it
		}
	}
	if o.HasLink(to) {
		return
	}
	// A copy lacks the original's names, but for the one at which it was written.
	isOriginalName := o.Kind != tree.Dir && source.HasLink(r.From)
	if r.Op == tree.OpRename && !o.HasLink(from) && !isOriginalName && o.Exists() {
		from = o.Links[0] // another node has moved it
	}
	if copied := k.copies[o.ID]; copied != nil && r.Op == tree.OpRename && (!o.HasLink(from) || from == copied.At) {
		k.takeName(edit.Removal{Object: source.ID, Name: r.From, Last: r.Kind == tree.Dir || len(source.Links) == 1, Moved: true})
		if from == copied.At {
			copied.At = tree.Link{}
		}
	}
	switch {
	case o.HasLink(from):
		k.Move(o, from, k.free(k.vacate(to))) // it stays if the other side's moves make that a cycle
	case o.Kind != tree.Dir && len(o.Links) < tree.MaxLinks:
		k.insertAt(o, k.vacate(to))
	}
	if r.Op == tree.OpRename && o.Kind != tree.Dir {
		k.redirect(r.Object, o.ID)
	}
	if !isWritten {
		k.shield(k.v.Object(o.ID), source, to.Dir)
	}
}

// shield closes a copy that has been put in dir to those whom the directories above
// its original keep out.
func (k *keptDir) shield(o, original tree.Object, dir tree.ID) {
	copied := k.copies[o.ID]
	if copied == nil || !o.Exists() || len(original.Links) == 0 {
		return
	}
	above := tree.Ancestry(k.v, dir)
	for _, barrier := range tree.Ancestry(k.v, original.Links[0].Dir) {
		const searchByAll = 0o011
		if barrier.Mode&searchByAll == searchByAll || slices.ContainsFunc(above, func(a tree.Object) bool { return a.ID == k.copyOf[barrier.ID] }) {
			continue
		}
		if o.Mode &= 0o700; o.UID != barrier.UID {
			o.UID = 0
		}
	}
	copied.Was.Traits = o.Traits
	k.v.Put(o)
}

// finish gives the directory its place and its conflict record.
func (k *keptDir) finish() {
	for _, db := range k.wholeDatabases {
		k.completeDatabase(db)
	}
	for _, removal := range k.plan.Removals {
		if dir := k.own(removal.Object); removal.Moved && dir.Kind == tree.Dir {
			k.fill(dir.ID, removal.Object)
		}
	}
	conflict := protocol.Conflict{
		ID: k.top, Kind: protocol.SetKept, Name: tree.Link{Dir: tree.Root, Name: "."},
		ServerNode: k.cause.ServerNode, Record: k.cause.Record, Cause: k.cause.Path,
	}
	if k.cause.LocalNode != k.node {
		conflict.ServerNode = k.cause.LocalNode
	}
	top := k.v.Object(k.top)
	if len(top.Links) == 0 {
		return // a record outside the set has guessed its ID
	}
	conflict.KeptName = top.Links[0]
	if above, deepest := k.deepest(); deepest.ID != k.top {
		conflict.ID, conflict.Name = deepest.ID, k.v.Object(k.original(deepest.ID)).Links[0]
		conflict.KeptName = k.KeptName(conflict.Name, k.node)
		k.Move(deepest, deepest.Links[0], conflict.KeptName)
		for _, dir := range slices.Backward(above) {
			k.Unlink(dir, dir.Links[0])
		}
	}
	for id, copied := range k.copies {
		if k.v.Object(id).Exists() {
			k.plan.Copies = append(k.plan.Copies, *copied)
		}
	}
	slices.SortFunc(k.plan.Copies, func(a, b edit.Copy) int { return a.Was.ID.Compare(b.Was.ID) })
	k.Open(conflict)
	k.v.PutPlan(conflict.ID, k.plan)
}

// deepest returns the copy of the deepest directory that has all the changes and is
// still in the volume, and the copies above it from the top down.
func (k *keptDir) deepest() (above []tree.Object, dir tree.Object) {
	for dir = k.v.Object(k.top); !k.changed[dir.ID]; {
		names := k.v.Names(dir.ID)
		if len(names) != 1 {
			break
		}
		only := k.v.Lookup(tree.Link{Dir: dir.ID, Name: names[0]})
		copied := k.copies[only.ID]
		if only.Kind != tree.Dir || copied == nil || copied.At != only.Links[0] || !k.v.Object(copied.Original).Exists() || k.keptBy[copied.Original] != nil {
			break
		}
		above, dir = append(above, dir), only
	}
	return above, dir
}

// completeDatabase keeps all of the node's files of a database, changed or not: they
// make no sense beside the other side's.
func (k *keptDir) completeDatabase(db *database) {
	names := protocol.DatabaseNames(tree.Link{Dir: k.target(db.Name.Dir), Name: db.Name.Name})
	for i, file := range db.Files[:edit.DataFiles] {
		id := k.target(file.Object)
		if other := k.v.Lookup(names[i]); id.IsZero() && other.Kind == tree.File && !k.taken[names[i]] {
			k.takeName(edit.Removal{Object: other.ID, Name: names[i], File: true})
		}
		if !id.IsZero() && !k.writes[file.Object] && k.contents.Has(file.Local) {
			k.write(tree.Record{ID: k.id.Derive("database", id.String()), Op: tree.OpStore, Object: id, Content: file.Local, Time: k.now})
		}
	}
}
