package tree

import "maps"

// Attribute names one attribute of an object: one of the constants, or the
// name of an extended attribute, which always has a dot in it.
type Attribute string

// The attributes that every object has.
const (
	Mode  Attribute = "mode"
	UID   Attribute = "uid"
	GID   Attribute = "gid"
	Atime Attribute = "atime"
	Mtime Attribute = "mtime"
	Ctime Attribute = "ctime"
)

// IsTime reports whether a is one of the three times.
func (a Attribute) IsTime() bool { return a == Atime || a == Mtime || a == Ctime }

// IsExtended reports whether a names an extended attribute.
func (a Attribute) IsExtended() bool { return !a.IsTime() && a != Mode && a != UID && a != GID }

// Value is the value of an attribute. For an extended attribute the zero Value
// means that it is absent.
type Value struct {
	Number  int64  `cbor:"1,keyasint,omitzero"`
	Bytes   string `cbor:"2,keyasint,omitzero"`
	Present bool   `cbor:"3,keyasint,omitzero"`
}

// Get returns the value of an attribute.
func (o Object) Get(a Attribute) Value {
	switch a {
	case Mode:
		return Value{Number: int64(o.Mode)}
	case UID:
		return Value{Number: int64(o.UID)}
	case GID:
		return Value{Number: int64(o.GID)}
	case Atime:
		return Value{Number: o.Atime}
	case Mtime:
		return Value{Number: o.Mtime}
	case Ctime:
		return Value{Number: o.Ctime}
	default:
		bytes, present := o.Xattrs[string(a)]
		return Value{Bytes: bytes, Present: present}
	}
}

// With returns the object with one attribute changed.
func (o Object) With(a Attribute, v Value) Object {
	switch a {
	case Mode:
		o.Mode = uint32(v.Number) & modeBits
	case UID:
		o.UID = uint32(v.Number)
	case GID:
		o.GID = uint32(v.Number)
	case Atime:
		o.Atime = v.Number
	case Mtime:
		o.Mtime = v.Number
	case Ctime:
		o.Ctime = v.Number
	default:
		xattrs := make(map[string]string, len(o.Xattrs)+1)
		maps.Copy(xattrs, o.Xattrs)
		if xattrs[string(a)] = v.Bytes; !v.Present {
			delete(xattrs, string(a))
		}
		if o.Xattrs = xattrs; len(xattrs) == 0 {
			o.Xattrs = nil
		}
	}
	return o
}
