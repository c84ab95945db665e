package transfer

import "slices"

// Progress is how far a transfer has come.
type Progress struct {
	// Entries counts the files, directories and links so far, and Bytes their contents.
	Entries, Bytes int64
	// Total is what Bytes will come to, or 0 if that is unknown.
	Total int64
	// Moved counts those of Bytes that the other side lacked. Only a copy knows it.
	Moved int64
	// Notes say what the transfer has left out or changed, since the other side cannot hold it.
	Notes []Note
}

// Note is one way in which entries differ after a transfer.
type Note struct {
	// What is a sentence without its full stop.
	What  string
	Count int64
	// Paths are the first few of those entries.
	Paths []string
}

// These bound the notes of a transfer.
const (
	maxNotes     = 100
	maxNotePaths = 10
)

// Note adds the entry at path to the note that says what.
func (p *Progress) Note(what, path string) {
	find := func() int { return slices.IndexFunc(p.Notes, func(n Note) bool { return n.What == what }) }
	if find() < 0 && len(p.Notes) >= maxNotes {
		what = "Left out or changed something else"
	}
	if find() < 0 {
		p.Notes = append(p.Notes, Note{What: what})
	}
	note := &p.Notes[find()]
	note.Count++
	if len(note.Paths) < maxNotePaths {
		note.Paths = append(note.Paths, path)
	}
}
