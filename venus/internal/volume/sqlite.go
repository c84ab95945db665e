package volume

import (
	"bytes"
	"context"
	"io"
	"math"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// This file tells from outside that SQLite is at work on a file, and how far it is.

const (
	journalSuffix = "-journal"
	logSuffix     = "-wal"
	scratchSuffix = "-shm"
)

var sqliteHeader = []byte("SQLite format 3\x00")

// databaseUse is what an openFile has to do with SQLite.
type databaseUse struct {
	// cached is set if the kernel is not given the blob, so that Venus sees every change.
	cached bool
	// isCompanion is known once likeSQLite is set, by a handle that can read and write in place.
	likeSQLite, isCompanion bool
	changed                 atomic.Pointer[time.Time]
}

// idleFor returns how long a cached file, which may be nil, has not been changed.
func (f *openFile) idleFor() time.Duration {
	if f == nil || f.changed.Load() == nil {
		return math.MaxInt64
	}
	return time.Since(*f.changed.Load())
}

// isDatabase reports whether SQLite has f open, and so sees to its consistency.
func (f *openFile) isDatabase() bool {
	return f.likeSQLite && (f.isCompanion || f.cached && hasSQLiteHeader(f.reader))
}

// recognize must come before each new handle of a file. It decides at the first
// whether the file is cached. A new database has no header yet, but SQLite opens
// it as little else does.
func (v *Volume) recognize(node Node, f *openFile, access Access) {
	inPlace, isFirst := access.Read && access.Write && !access.Truncate && !access.Append, f.handles == 0 && !f.mappable
	var isScratch bool
	if inPlace && !f.likeSQLite {
		f.likeSQLite = true
		_ = v.view(func(c *cache.Cache) error { // the store's failure shows at the next call
			if e := c.ByNode(node); e != nil && e.View().Exists() {
				_, f.isCompanion = mainName(e.View().Links[0])
				isScratch = hasSuffix(e, scratchSuffix)
			}
			return nil
		})
	}
	if isFirst && !isScratch && (inPlace || !access.Write) {
		f.cached = f.isCompanion || inPlace && access.NoFollow && f.size == 0 || mayBeSQLite(f.size) && hasSQLiteHeader(f.reader)
	}
	switch {
	case access.Write && f.cached:
		v.secure(f) // it is kept as it is found after a loss of power, so must be whole now
	case access.Write:
		v.spoilSnapshot(f)
	}
}

// mayBeSQLite reports whether a file of that length is whole pages.
func mayBeSQLite(size int64) bool { return size > 0 && size%512 == 0 }

func hasSQLiteHeader(file io.ReaderAt) bool {
	header := make([]byte, len(sqliteHeader))
	_, _ = file.ReadAt(header, 0) // a short file is no database
	return bytes.Equal(header, sqliteHeader)
}

// isSQLite reports whether e, which may be nil, has a copy of a database's main file.
func (v *Volume) isSQLite(e *cache.Entry) bool {
	if e == nil || !e.Copy.Exists() {
		return false
	}
	file, err := v.config.Blobs.Open(e.Copy.Blob)
	if err != nil {
		return false
	}
	defer file.Close()
	return hasSQLiteHeader(file)
}

func hasSuffix(file *cache.Entry, suffix string) bool {
	return strings.HasSuffix(file.View().Links[0].Name, suffix)
}

// isScratch reports whether a file of a database is the one that holds no data.
func isScratch(file *cache.Entry) bool { return hasSuffix(file, scratchSuffix) }

// isHotJournal reports whether a file of a database would undo a transaction. Its
// first byte is zero until the main file is changed, and again after the commit.
func (v *Volume) isHotJournal(e *cache.Entry) bool {
	if !hasSuffix(e, journalSuffix) || !e.Copy.Exists() {
		return false
	}
	file, err := v.config.Blobs.Open(e.Copy.Blob)
	if err != nil {
		return true
	}
	defer file.Close()
	var first [1]byte
	_, _ = file.ReadAt(first[:], 0) // an empty journal is cold
	return first[0] != 0
}

// isNeedless reports whether a database can reach Vice without this file of it.
func (v *Volume) isNeedless(e *cache.Entry) bool {
	return !e.Copy.Exists() || isScratch(e) || hasSuffix(e, journalSuffix) && e.Base.Content.IsZero() && !v.isHotJournal(e)
}

// fetchRounds bounds the pursuit of a database that another node keeps changing.
const fetchRounds = 16

// fetchDatabase brings a main file that SQLite is about to open, and its log, to
// versions that belong together, and reports whether it has. isHeldOpen keeps them so.
func (v *Volume) fetchDatabase(ctx context.Context, node Node, access Access) (fetched bool) {
	if !access.NoFollow || access.Truncate {
		return false
	}
	for range fetchRounds {
		var (
			hasLog bool
			wanted *cache.Entry
		)
		err := v.read(func(c *cache.Cache) error {
			main := c.ByNode(node)
			if main == nil || !main.View().Exists() {
				return nil
			}
			name := main.View().Links[0]
			log := c.Find(tree.Link{Dir: name.Dir, Name: name.Name + logSuffix})
			hasLog = log != nil && log.View().Kind == tree.File && main.View().Kind == tree.File && !v.isForeign(c, log)
			set := []*cache.Entry{main, log}
			if i := slices.IndexFunc(set, func(e *cache.Entry) bool { return hasLog && v.needsDownload(c, e) }); i >= 0 {
				wanted = set[i]
			}
			return nil
		})
		if err != nil || wanted == nil {
			return err == nil && hasLog
		}
		if v.fetchOrGiveUp(ctx, wanted.ID()) != nil {
			break // the open itself finds out why
		}
	}
	return false
}

// isHeldOpen reports whether file is the log of a database that is open here, and
// so must stay at the main file's version. With cluster locks both follow the lock.
func (v *Volume) isHeldOpen(c *cache.Cache, file *cache.Entry) bool {
	if !file.View().Exists() || !hasSuffix(file, logSuffix) || v.totals.Volume.Settings.Locks == protocol.ClusterLocks {
		return false
	}
	name, isCompanion := mainName(file.View().Links[0])
	main := c.Find(name)
	return isCompanion && main != nil && v.files[main.Node] != nil && v.files[main.Node].cached
}
