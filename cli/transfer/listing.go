package transfer

import (
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Listing is a directory and what is in it. A directory that is gone does not exist, and is empty.
type Listing struct {
	Dir tree.Object
	// Entries are sorted by name.
	Entries []Entry
}

// Entry is an object under one of its names.
type Entry struct {
	Name string
	tree.Object
}

// Find returns the entry that has a name.
func (l Listing) Find(name string) (_ Entry, found bool) {
	i, found := slices.BinarySearchFunc(l.Entries, name, func(e Entry, name string) int { return strings.Compare(e.Name, name) })
	if !found {
		return Entry{}, false
	}
	return l.Entries[i], true
}

func listingOf(listing protocol.Listing) Listing {
	l, met := Listing{Dir: listing.Objects[0]}, map[tree.ID]bool{}
	for _, o := range listing.Objects[1:] {
		for _, link := range o.Links {
			if link.Dir == l.Dir.ID && !met[o.ID] {
				l.Entries = append(l.Entries, Entry{link.Name, o})
			}
		}
		met[o.ID] = true
	}
	slices.SortFunc(l.Entries, func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
	return l
}
