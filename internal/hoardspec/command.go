package hoardspec

import (
	"fmt"
	"maps"
	"slices"
)

// Verb is what a Command does.
type Verb string

// The verbs.
const (
	// Add replaces the entry that has the same path, if there is one.
	Add Verb = "add"
	// Delete removes the entry that has the path, if there is one.
	Delete Verb = "delete"
	Clear  Verb = "clear"
)

// Command changes a list of entries.
type Command struct {
	Verb  Verb
	Entry Entry
}

// Apply returns what commands make of complete entries, in order of path.
func Apply(entries []Entry, commands []Command) ([]Entry, error) {
	byPath := map[string]Entry{}
	for _, entry := range entries {
		byPath[entry.Path] = entry
	}
	for _, command := range commands {
		entry, err := command.Entry.Complete()
		switch {
		case command.Verb == Clear:
			clear(byPath)
		case err != nil:
			return nil, err
		case command.Verb == Add:
			byPath[entry.Path] = entry
		case command.Verb == Delete:
			delete(byPath, entry.Path)
		default:
			return nil, fmt.Errorf("%.100q is not a hoard command", command.Verb)
		}
	}
	entries = nil
	for _, path := range slices.Sorted(maps.Keys(byPath)) {
		entries = append(entries, byPath[path])
	}
	return entries, nil
}
