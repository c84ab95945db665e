package hoardspec

import (
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
)

// The most paths that Venus keeps for a spy, and of a volume's misses.
const (
	MaxSpied  = 100_000
	MaxMisses = 10_000
)

// Uses are the paths that programs have wanted.
type Uses struct {
	Files []string
	// Dirs are the directories whose entries were wanted and unknown.
	Dirs []string
	// IsPartial is set if there were more than Venus keeps.
	IsPartial bool
}

// foldFrom is the least number of used entries for which a directory is folded.
const foldFrom = 3

// Fold returns entries that hoard all the uses. A directory of which half the files
// were used becomes one entry, and takes in its subdirectories if they all did so
// too. readDir lists a directory; one that it fails on is not folded.
func (u Uses) Fold(readDir func(path string) ([]fs.DirEntry, error)) (entries []Entry) {
	root := &folder{}
	for _, file := range u.Files {
		dir := root.at(path.Dir(file))
		dir.files = append(dir.files, path.Base(file))
	}
	for _, dir := range u.Dirs {
		root.at(dir).isUnknown = true
	}
	entries, _, _ = root.fold(".", readDir)
	return entries
}

type folder struct {
	files     []string
	subdirs   map[string]*folder
	isUnknown bool
}

func (f *folder) at(dir string) *folder {
	for name := range strings.SplitSeq(dir, "/") {
		if name == "." {
			continue
		}
		if f.subdirs == nil {
			f.subdirs = map[string]*folder{}
		}
		if f.subdirs[name] == nil {
			f.subdirs[name] = &folder{}
		}
		f = f.subdirs[name]
	}
	return f
}

// fold returns the entries for the directory, and how many uses lie in and below it.
// It is well used if half of the files in it, and in each directory below it, were.
func (f *folder) fold(dir string, readDir func(string) ([]fs.DirEntry, error)) (entries []Entry, used int, isWellUsed bool) {
	entry := func(at string, reach Reach) Entry { return Entry{Path: at, Priority: DefaultPriority, Reach: reach} }
	if f.isUnknown {
		return []Entry{entry(dir, Descendants)}, 1, true
	}
	var below []Entry
	wellUsed := 0
	for _, name := range slices.Sorted(maps.Keys(f.subdirs)) {
		theirs, n, ok := f.subdirs[name].fold(path.Join(dir, name), readDir)
		if below, used = append(below, theirs...), used+n; ok {
			wellUsed++
		}
	}
	used += len(f.files)
	listing, err := readDir(dir)
	files := len(slices.DeleteFunc(slices.Clone(listing), func(e fs.DirEntry) bool { return !e.Type().IsRegular() }))
	subdirs := len(slices.DeleteFunc(listing, func(e fs.DirEntry) bool { return !e.IsDir() }))
	isHalfUsed := err == nil && 2*len(f.files) >= files
	isWellUsed = isHalfUsed && wellUsed == len(f.subdirs) && wellUsed >= subdirs
	switch isWayOnly := len(f.files) == 0 && len(f.subdirs) <= 1; {
	case isWellUsed && used >= foldFrom && !isWayOnly:
		return []Entry{entry(dir, Descendants)}, used, true
	case isHalfUsed && len(f.files) >= foldFrom:
		entries = []Entry{entry(dir, Children)}
	default:
		for _, name := range slices.Sorted(slices.Values(f.files)) {
			entries = append(entries, entry(path.Join(dir, name), Object))
		}
	}
	return append(entries, below...), used, isWellUsed
}
