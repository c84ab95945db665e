package tree

const groupSearches, othersSearch = 0o010, 0o001

// AdmitsGroup reports whether a directory with this access lets its group reach its entries.
func (a Access) AdmitsGroup() bool { return a.Mode&groupSearches != 0 }

// AdmitsOthers reports whether a directory with this access lets any user reach its entries.
func (a Access) AdmitsOthers() bool { return a.Mode&othersSearch != 0 }

// Ways returns, for each name of o, the directories that lead to it, from the nearest up to
// the root. A directory's way starts with itself.
func Ways(objects Objects, o Object) (ways [][]Object) {
	if o.ID == Root {
		return [][]Object{{o}}
	}
	for _, name := range o.Links {
		nearest := name.Dir
		if o.Kind == Dir {
			nearest = o.ID
		}
		way := Ancestry(objects, nearest)
		if root := objects.Object(Root); root.Kind == Dir {
			way = append(way, root)
		}
		ways = append(ways, way)
	}
	return ways
}

// ChangesWay reports whether r can change who reaches its object, or what lies below that.
func (r Record) ChangesWay() bool {
	return r.Op == OpLink || r.Op == OpRename && r.From.Dir != r.To.Dir || r.Op == OpSet && r.Kind == Dir && r.Attribute.IsAccess()
}

// Enclosure is a directory that is closed to some users, and so guards all that is below it.
// It is shared between copies of its record or object, so it is never changed in place.
type Enclosure struct {
	Dir    ID     `cbor:"1,keyasint"`
	Access Access `cbor:"2,keyasint,omitzero"`
	// Stamp is the volume's stamp up to which a record's writer had heard of all changes.
	Stamp uint64 `cbor:"3,keyasint,omitzero"`
}

// EnclosureOf returns the directory that lets the fewest users reach o, or the entries of o
// if that is a directory. It is nil if anyone can reach them.
func EnclosureOf(objects Objects, o Object) (strictest *Enclosure) {
	for _, way := range Ways(objects, o) {
		strictest = nil
		for _, dir := range way {
			access := dir.Access()
			if !access.AdmitsOthers() && (strictest == nil || strictest.Access.AdmitsGroup() && !access.AdmitsGroup()) {
				strictest = &Enclosure{Dir: dir.ID, Access: access}
			}
		}
		if strictest == nil {
			break
		}
	}
	return strictest
}

// Enclosed is the note on an object that a node has written or moved behind a closed directory.
type Enclosed struct {
	By        Change `cbor:"1,keyasint"`
	Enclosure Access `cbor:"2,keyasint"`
}

// Changes are the last changes of one kind by two different nodes, newest first.
// So for any node they include the last one that was not its own.
type Changes [2]Change

// With returns the changes after a further one.
func (c Changes) With(latest Change) Changes {
	if c[0].Node == latest.Node {
		return Changes{latest, c[1]}
	}
	return Changes{latest, c[0]}
}

// IsNewsTo reports whether a node that knew the volume as of stamp had not heard of the change.
func (c Change) IsNewsTo(node string, stamp uint64) bool { return c.Stamp > stamp && c.Node != node }
