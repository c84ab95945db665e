package tree

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
)

// The limits of a volume.
const (
	MaxName   = 255
	MaxTarget = 4095
	MaxLinks  = 1000
	// MaxDepth bounds how far below the root a directory can be made.
	MaxDepth = 2048
	// MaxXattrBytes bounds the names and values of one object's extended attributes.
	MaxXattrBytes = 64 << 10
	MaxSeenStores = 8

	modeBits = 0o7777
)

// CheckName refuses what cannot be the name of a directory entry.
func CheckName(name string) error {
	switch {
	case len(name) > MaxName:
		return syscall.ENAMETOOLONG
	case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return syscall.EINVAL
	}
	return nil
}

// CheckXattrName refuses extended attributes that volumes do not keep.
func CheckXattrName(name string) error {
	rest, isUser := strings.CutPrefix(name, "user.")
	switch {
	case !isUser:
		return syscall.ENOTSUP
	case len(name) > MaxName:
		return syscall.ERANGE
	case rest == "" || strings.Contains(rest, "\x00"):
		return syscall.EINVAL
	}
	return nil
}

func checkXattrs(xattrs map[string]string) error {
	total := 0
	for name, value := range xattrs {
		if err := CheckXattrName(name); err != nil {
			return err
		}
		total += len(name) + len(value)
	}
	if total > MaxXattrBytes {
		return syscall.ENOSPC
	}
	return nil
}

func (l Link) validate() error {
	if err := CheckName(l.Name); err != nil || l.Dir.IsZero() {
		return fmt.Errorf("%.300q is not a name in a directory", l.Name)
	}
	return nil
}

func (t Traits) validateFor(kind Kind) error {
	switch {
	case kind < File || kind > BlockDevice:
		return fmt.Errorf("unknown kind of object %d", kind)
	case t.Mode&^modeBits != 0:
		return fmt.Errorf("mode %#o has unknown bits", t.Mode)
	case len(t.Target) > MaxTarget || strings.Contains(t.Target, "\x00") || t.Target != "" && kind != Symlink:
		return fmt.Errorf("%.300q is not a target for a %s", t.Target, kind)
	}
	return nil
}

// Validate refuses an object that no volume can hold. Objects that arrive from
// another process pass through it.
func (o Object) Validate() error {
	switch {
	case o.ID.IsZero():
		return errors.New("an object has no id")
	case !o.Exists():
		return nil
	case o.ID == Root && (o.Kind != Dir || len(o.Links) > 0):
		return errors.New("the root is not a nameless directory")
	case len(o.Links) > MaxLinks || o.Kind == Dir && len(o.Links) > 1:
		return fmt.Errorf("a %s has %d names", o.Kind, len(o.Links))
	case o.Kind != File && !o.Content.IsZero():
		return fmt.Errorf("a %s has contents", o.Kind)
	case len(o.Author) > MaxName:
		return errors.New("an author's name is too long")
	case checkXattrs(o.Xattrs) != nil:
		return errors.New("an object's extended attributes are invalid or too large")
	}
	for _, link := range o.Links {
		if err := link.validate(); err != nil {
			return err
		}
		if link.Dir == o.ID {
			return errors.New("a directory is inside itself")
		}
	}
	return errors.Join(o.validateFor(o.Kind), o.Content.Validate())
}

// Validate refuses a record that could not apply to any volume. Records that
// arrive from another process pass through it.
func (r Record) Validate() error {
	takes := r.Op == OpRemove || r.Op == OpRename
	gives := r.Op == OpCreate || r.Op == OpLink || r.Op == OpRename
	switch {
	case r.Op < OpCreate || r.Op > OpRename:
		return fmt.Errorf("unknown operation %d", r.Op)
	case r.ID.IsZero() || r.Object.IsZero():
		return fmt.Errorf("a %s record lacks an id", r.Op)
	case takes != (r.From != Link{}) || gives != (r.To != Link{}) || r.Op != OpRename && !r.Replaced.IsZero():
		return fmt.Errorf("a %s record has the wrong names", r.Op)
	case r.Op != OpSet && r.Object == Root || r.Replaced == Root || r.Replaced == r.Object:
		return fmt.Errorf("a %s record cannot apply to that object", r.Op)
	case r.Op == OpStore && r.Kind != File || r.Op == OpLink && r.Kind == Dir:
		return fmt.Errorf("a %s record cannot apply to a %s", r.Op, r.Kind)
	case r.Op != OpStore && (!r.Content.IsZero() || r.Appends):
		return fmt.Errorf("a %s record has contents", r.Op)
	case r.Op == OpSet && r.Attribute.IsExtended() && CheckXattrName(string(r.Attribute)) != nil:
		return fmt.Errorf("%.300q is not an attribute", r.Attribute)
	case len(r.Value.Bytes) > MaxXattrBytes || len(r.Was.Bytes) > MaxXattrBytes || len(r.Seen.Stores) > MaxSeenStores:
		return fmt.Errorf("a %s record is too large", r.Op)
	}
	for _, link := range r.Names() {
		if err := link.validate(); err != nil {
			return err
		}
	}
	return errors.Join(r.Traits.validateFor(r.Kind), r.Content.Validate(), r.Seen.Content.Validate(), r.Prior.validate(), r.ReplacedPrior.validate())
}
