// Package sqliteset finds the files of a SQLite database in the cache. A database is a
// main file and the companions named after it. They only make sense as the set that
// one node had at one moment.
package sqliteset

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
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
func LogName(main tree.Link) tree.Link {
	return tree.Link{Dir: main.Dir, Name: main.Name + protocol.LogSuffix}
}

// JournalName returns the name of the rollback journal of the database whose main file is at main.
func JournalName(main tree.Link) tree.Link {
	return tree.Link{Dir: main.Dir, Name: main.Name + protocol.JournalSuffix}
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
	if IsScratch(file) || !isCompanion && !file.Copy.Exists() && !protocol.IsWholePages(file.View().Content.Size) {
		return nil
	}
	for _, name := range protocol.DatabaseNames(main) {
		if e := c.Find(name); e != nil && e.ID() != file.ID() && e.Copy.Exists() && !strings.HasSuffix(name.Name, protocol.IndexSuffix) {
			others = append(others, e)
		}
	}
	return others
}

// StaleBeside returns the copies that a new version of file would not fit.
func StaleBeside(c *cache.Cache, file *cache.Entry) []*cache.Entry {
	return slices.DeleteFunc(CachedBeside(c, file), func(e *cache.Entry) bool { return !e.IsStale() })
}

// UncachedBeside returns the companions that have contents and no copy, if file may be a main file.
func UncachedBeside(c *cache.Cache, file *cache.Entry) []*cache.Entry {
	if o := file.View(); !o.Exists() || !protocol.IsWholePages(o.Content.Size) {
		return nil
	}
	return slices.DeleteFunc(c.Companions(file.View().Links[0]), func(e *cache.Entry) bool { return e.Copy.Exists() || e.View().Content.IsZero() })
}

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
func IsLog(file *cache.Entry) bool { return hasSuffix(file, protocol.LogSuffix) }

// IsScratch reports whether a file of a database is the one that holds no data.
func IsScratch(file *cache.Entry) bool { return hasSuffix(file, protocol.IndexSuffix) }

// IsHotJournal reports whether a file of a database would undo a transaction. Its
// first byte is zero until the main file is changed, and again after the commit.
func IsHotJournal(blobs blob.Dir, e *cache.Entry) bool {
	if !hasSuffix(e, protocol.JournalSuffix) || !e.Copy.Exists() {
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

// IsJournalName reports whether name is that of a rollback journal.
func IsJournalName(name string) bool { return strings.HasSuffix(name, protocol.JournalSuffix) }

// IsIndex reports whether e is the index of a database's log, with nothing in it that the
// change log needs. SQLite can then be given an empty one, which stays on the node.
func IsIndex(blobs blob.Dir, c *cache.Cache, e *cache.Entry) bool {
	if !e.View().Exists() || !IsScratch(e) || e.Copy.Unsent {
		return false
	}
	main, isCompanion := MainName(e.View().Links[0])
	return isCompanion && IsMain(blobs, c.Find(main))
}

// journalHeader is the length of the header that SQLite fills with zeros to end a journal that it keeps.
const journalHeader = 28

// EndsJournal reports whether a write to a journal only makes it cold.
func EndsJournal(p []byte, offset int64) bool {
	return offset == 0 && bytes.Equal(p, make([]byte, journalHeader))
}

// Disk implements cache.Databases.
type Disk struct{ Blobs blob.Dir }

// IsMain implements cache.Databases.
func (d Disk) IsMain(e *cache.Entry) bool { return IsMain(d.Blobs, e) }

// CreateEmpty implements cache.Databases.
func (d Disk) CreateEmpty(number uint64) error {
	file, err := d.Blobs.Create(number)
	if err != nil {
		return err
	}
	return errors.Join(file.Seal(), file.Close())
}
