// Package sqliteset finds the files of a SQLite database in the cache. A database is a
// main file and the companions named after it. They only make sense as the set that
// one node had at one moment.
package sqliteset

import (
	"bytes"
	"io"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

const (
	journalSuffix = "-journal"
	logSuffix     = "-wal"
	scratchSuffix = "-shm"
)

var sqliteHeader = []byte("SQLite format 3\x00")

// MainName returns the name of the database that name would belong to, and
// whether name is that of a companion.
func MainName(name tree.Link) (main tree.Link, isCompanion bool) {
	for _, suffix := range protocol.DatabaseSuffixes[1:] {
		if rest, found := strings.CutSuffix(name.Name, suffix); found && tree.CheckName(rest) == nil {
			return tree.Link{Dir: name.Dir, Name: rest}, true
		}
	}
	return name, false
}

// LogName returns the name of the write-ahead log of the database whose main file is at main.
func LogName(main tree.Link) tree.Link { return tree.Link{Dir: main.Dir, Name: main.Name + logSuffix} }

// JournalName returns the name of the rollback journal of the database whose main file is at main.
func JournalName(main tree.Link) tree.Link {
	return tree.Link{Dir: main.Dir, Name: main.Name + journalSuffix}
}

// Of returns file, and after it the other files of its database if it has one.
func Of(blobs blob.Dir, c *cache.Cache, file *cache.Entry) []*cache.Entry {
	files := []*cache.Entry{file}
	if !file.View().Exists() {
		return files
	}
	main, _ := MainName(file.View().Links[0])
	for _, name := range protocol.DatabaseNames(main) {
		if e := c.Find(name); e != nil && e.View().Kind == tree.File && !slices.Contains(files, e) {
			files = append(files, e)
		}
	}
	if len(files) > 1 && !IsMain(blobs, c.Find(main)) {
		return files[:1]
	}
	return files
}

// CachedBeside returns the cached files that hold the rest of file's data, if that is a
// database. It goes by names, as the main file may have no copy to look into.
func CachedBeside(c *cache.Cache, file *cache.Entry) (others []*cache.Entry) {
	if !file.View().Exists() {
		return nil
	}
	main, isCompanion := MainName(file.View().Links[0])
	if IsScratch(file) || !isCompanion && !file.Copy.Exists() && !IsWholePages(file.View().Content.Size) {
		return nil
	}
	for _, name := range protocol.DatabaseNames(main) {
		if e := c.Find(name); e != nil && e.ID() != file.ID() && e.Copy.Exists() && !strings.HasSuffix(name.Name, scratchSuffix) {
			others = append(others, e)
		}
	}
	return others
}

// StaleBeside returns the copies that a new version of file would not fit.
func StaleBeside(c *cache.Cache, file *cache.Entry) []*cache.Entry {
	return slices.DeleteFunc(CachedBeside(c, file), func(e *cache.Entry) bool { return !e.IsStale() })
}

// IsWholePages reports whether a file of that length is whole pages.
func IsWholePages(size int64) bool { return size > 0 && size%512 == 0 }

// HasHeader reports whether file starts as a main file does.
func HasHeader(file io.ReaderAt) bool {
	header := make([]byte, len(sqliteHeader))
	_, _ = file.ReadAt(header, 0) // a short file is no database
	return bytes.Equal(header, sqliteHeader)
}

// IsMain reports whether e, which may be nil, has a copy of a database's main file.
func IsMain(blobs blob.Dir, e *cache.Entry) bool {
	if e == nil || !e.Copy.Exists() {
		return false
	}
	file, err := blobs.Open(e.Copy.Blob)
	if err != nil {
		return false
	}
	defer file.Close()
	return HasHeader(file)
}

func hasSuffix(file *cache.Entry, suffix string) bool {
	return strings.HasSuffix(file.View().Links[0].Name, suffix)
}

// IsLog reports whether a file of a database is its write-ahead log.
func IsLog(file *cache.Entry) bool { return hasSuffix(file, logSuffix) }

// IsScratch reports whether a file of a database is the one that holds no data.
func IsScratch(file *cache.Entry) bool { return hasSuffix(file, scratchSuffix) }

// IsHotJournal reports whether a file of a database would undo a transaction. Its
// first byte is zero until the main file is changed, and again after the commit.
func IsHotJournal(blobs blob.Dir, e *cache.Entry) bool {
	if !hasSuffix(e, journalSuffix) || !e.Copy.Exists() {
		return false
	}
	file, err := blobs.Open(e.Copy.Blob)
	if err != nil {
		return true
	}
	defer file.Close()
	var first [1]byte
	_, _ = file.ReadAt(first[:], 0) // an empty journal is cold
	return first[0] != 0
}
