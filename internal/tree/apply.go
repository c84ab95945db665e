package tree

import (
	"slices"
	"syscall"
)

// Store is a tree that records can be applied to.
type Store interface {
	Objects
	// Lookup returns the object that has the name link, or one that does not exist.
	Lookup(link Link) Object
	// IsEmpty reports whether no object has a name in dir.
	IsEmpty(dir ID) bool
	// Put replaces the object o.ID, its names included.
	Put(o Object)
}

// Apply performs r on s. If POSIX forbids that, it changes nothing and returns
// the syscall.Errno that says why. Permissions are the kernel's to check.
func Apply(s Store, r Record) error {
	o := s.Object(r.Object)
	if r.Op == OpCreate {
		if o.Exists() {
			return syscall.EEXIST
		}
		return Insert(s, NewObject(r), r.To, r.Time)
	}
	if !o.Exists() {
		return syscall.ENOENT
	}
	switch r.Op {
	case OpStore:
		return store(s, o, r)
	case OpSet:
		return set(s, o, r)
	case OpLink:
		return link(s, o, r)
	case OpRemove:
		return remove(s, o, r)
	case OpRename:
		return rename(s, o, r)
	default:
		return syscall.EINVAL
	}
}

// NewObject returns the object that the create record r makes, as yet nameless.
func NewObject(r Record) Object {
	return Object{ID: r.Object, Kind: r.Kind, Traits: r.Traits, Atime: r.Time, Mtime: r.Time, Ctime: r.Time}
}

// Insert gives o the further name at, which must be free, and stores it.
func Insert(s Store, o Object, at Link, now int64) error {
	if err := CheckPlace(s, o, at); err != nil {
		return err
	}
	if s.Lookup(at).Exists() {
		return syscall.EEXIST
	}
	o.Links = append(without(o.Links, at), at)
	s.Put(o)
	entriesChanged(s, at.Dir, o, +1, now)
	return nil
}

func store(s Store, o Object, r Record) error {
	if o.Kind != File {
		return syscall.EINVAL
	}
	if r.Appends && !o.Lost.IsNewest(r.Seen.Content) {
		o.Appended += r.Content.Size - o.Content.Size
	} else {
		o.Appended = 0
	}
	o.Content, o.Version, o.Lost = r.Content, r.ID, o.Lost.After(r.Seen.Content)
	s.Put(o.modified(r.Time))
	return nil
}

func set(s Store, o Object, r Record) error {
	if r.IsTouch() && r.Time < o.Ctime {
		r.Value.Number = o.MtimeAt(r.Time)
	}
	if o = o.Changed(r.Time); r.Attribute != Ctime || r.Value.Number > o.Ctime {
		o = o.With(r.Attribute, r.Value)
	}
	if err := checkXattrs(o.Xattrs); err != nil {
		return err
	}
	s.Put(o)
	return nil
}

func link(s Store, o Object, r Record) error {
	switch {
	case o.Kind == Dir:
		return syscall.EPERM
	case len(o.Links) >= MaxLinks:
		return syscall.EMLINK
	}
	return Insert(s, o.Changed(r.Time), r.To, r.Time)
}

func remove(s Store, o Object, r Record) error {
	switch {
	case !o.HasLink(r.From):
		return syscall.ENOENT
	case o.Kind == Dir && !s.IsEmpty(o.ID):
		return syscall.ENOTEMPTY
	}
	unlink(s, o, r.From, r.Time)
	return nil
}

func unlink(s Store, o Object, at Link, now int64) {
	o.Links = without(o.Links, at)
	s.Put(o.Changed(now))
	entriesChanged(s, at.Dir, o, -1, now)
}

// without returns a copy of links that lacks name. On a node, an object that is given
// a name may have it already, hidden by another's local state.
func without(links []Link, name Link) []Link {
	return slices.DeleteFunc(slices.Clone(links), func(l Link) bool { return l == name })
}

func rename(s Store, o Object, r Record) error {
	if !o.HasLink(r.From) {
		return syscall.ENOENT
	}
	if err := CheckPlace(s, o, r.To); err != nil {
		return err
	}
	if old := s.Lookup(r.To); old.Exists() {
		switch {
		case old.ID != r.Replaced:
			return syscall.EEXIST
		case old.Kind == Dir && o.Kind != Dir:
			return syscall.EISDIR
		case old.Kind != Dir && o.Kind == Dir:
			return syscall.ENOTDIR
		case old.Kind == Dir && !s.IsEmpty(old.ID):
			return syscall.ENOTEMPTY
		}
		unlink(s, old, r.To, r.Time)
	}
	if o.Links = slices.Clone(o.Links); r.To != r.From {
		o.Links = without(o.Links, r.To)
	}
	o.Links[slices.Index(o.Links, r.From)] = r.To
	s.Put(o.Changed(r.Time))
	entriesChanged(s, r.From.Dir, o, -1, r.Time)
	entriesChanged(s, r.To.Dir, o, +1, r.Time)
	return nil
}

// CheckPlace reports whether o could have the name at, were it free.
func CheckPlace(s Store, o Object, at Link) error {
	if err := CheckName(at.Name); err != nil {
		return err
	}
	switch dir := s.Object(at.Dir); {
	case !dir.Exists():
		return syscall.ENOENT
	case dir.Kind != Dir:
		return syscall.ENOTDIR
	case o.Kind != Dir:
		return nil
	}
	above := Ancestry(s, at.Dir)
	switch {
	case slices.ContainsFunc(above, func(dir Object) bool { return dir.ID == o.ID }):
		return syscall.EINVAL
	case len(above) >= MaxDepth:
		return syscall.ENAMETOOLONG
	}
	return nil
}

// entriesChanged updates dir after child has entered (+1) or left (-1) it.
func entriesChanged(s Store, dirID ID, child Object, delta int, now int64) {
	dir := s.Object(dirID)
	if !dir.Exists() {
		return
	}
	dir = dir.modified(now)
	if child.Kind == Dir {
		dir.Subdirs = uint32(max(0, int(dir.Subdirs)+delta))
	}
	s.Put(dir)
}
