package tree

// Backlog tells which records may overtake others that are held back. Show it
// a log's records in order: ask Blocks, and Hold each that stays behind. The
// zero Backlog holds nothing.
type Backlog struct {
	objects map[ID]bool   // changed by a held record
	shaping map[ID]bool   // made, moved or removed by one
	above   map[ID]bool   // directories with a held record somewhere below
	names   map[Link]bool // given or taken by one
	// changing are the directories whose entries held records change, and so their times.
	changing map[ID]bool
	// movesDir is set once a directory's move is held: later moves might make
	// a cycle without it.
	movesDir bool
}

// Blocks reports whether r depends on a held record.
func (b *Backlog) Blocks(r Record) bool {
	if b.objects == nil {
		return false
	}
	for _, link := range r.Names() {
		if b.names[link] || b.shaping[link.Dir] {
			return true
		}
	}
	if r.Op == OpSet && r.Attribute == Mtime && b.changing[r.Object] {
		return true
	}
	// A directory that is renamed into place appears with all that was put in it.
	if r.Kind == Dir && r.From != (Link{}) && (b.above[r.Object] || b.above[r.Replaced] || r.Op == OpRename && b.movesDir) {
		return true
	}
	return b.objects[r.Object] || b.objects[r.Replaced]
}

// Hold notes that r stays behind. objects says where its object lies.
func (b *Backlog) Hold(r Record, objects Objects) {
	if b.objects == nil {
		*b = Backlog{objects: map[ID]bool{}, shaping: map[ID]bool{}, above: map[ID]bool{}, changing: map[ID]bool{}, names: map[Link]bool{}}
	}
	links := r.Names()
	for _, id := range [...]ID{r.Object, r.Replaced} {
		if !id.IsZero() {
			b.objects[id] = true
			b.shaping[id] = b.shaping[id] || len(links) > 0
		}
	}
	b.movesDir = b.movesDir || r.Op == OpRename && r.Kind == Dir
	for _, link := range links {
		b.names[link], b.changing[link.Dir] = true, true
	}
	if r.Op == OpStore {
		links = objects.Object(r.Object).Links
	}
	for _, link := range links {
		if b.above[link.Dir] {
			continue
		}
		b.above[link.Dir] = true
		for _, dir := range Ancestry(objects, link.Dir) {
			b.above[dir.ID] = true
		}
	}
}
