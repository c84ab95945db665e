package locker

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// SQLite relies on its files staying as they are while it has them locked, so a database is
// renewed only by the lock that begins a transaction.
//
// In WAL mode those locks are on the log's index, which is shared memory, and which each node
// has for itself. Readers need nothing of other nodes: they read this node's copy. A writer needs
// the delegation and the current version. After a renewal the index is made to look damaged,
// and SQLite rebuilds it from the log. The offsets here are from SQLite's "WAL-mode File Format".

const (
	// reservedByte of a main file is locked by a transaction that will write.
	reservedByte = 0x40000001
	// sharedByte of a main file is locked by its readers, and exclusively while it is written.
	sharedByte = reservedByte + 1
	// These bytes of an index are locked to write, to make a checkpoint and to read.
	writeByte, checkpointByte   = 120, 121
	firstReadByte, lastReadByte = 123, 127

	// writerFor is how long after a write a database's transactions are expected to write again.
	// They then ask for that at their start, so that two nodes do not both begin as readers.
	writerFor = 5 * time.Second
)

// indexWriter is what other nodes see of a writer or a checkpoint.
var indexWriter = protocol.Lock{Start: writeByte, End: checkpointByte, Exclusive: true}

// classify sets the reach of the attempt's lock, and returns the rights to ask for, if any.
func (a *attempt) classify() delegation.Rights {
	isDatabase := a.about.Database.Main != 0
	if isDatabase && a.about.IsIndex {
		a.want.Reach = a.reachInIndex()
	}
	switch {
	case !isDatabase:
		return table{a.want}.rights()
	case a.want.Reach == IndexUser, a.isTest && a.about.IsIndex:
		return 0
	case a.isTest:
		return delegation.ShareLock // SQLite only looks for a writer
	}
	if a.beginsWrite() {
		a.noteWriter()
	}
	switch isWriter := a.isWriter(); {
	case a.about.IsIndex && !isWriter:
		return 0
	case !a.about.IsIndex && isWriter:
		// With the rights apart, each would be on another node, and no node could finish a transaction in its turn.
		return delegation.All
	default:
		return table{a.want}.rights()
	}
}

func (a *attempt) reachInIndex() Reach {
	// To rebuild the index SQLite takes the writer's lock too, but without a reader's.
	isReading := slices.ContainsFunc(a.held(), func(held Lock) bool {
		return held.Owner == a.want.Owner && !held.Exclusive && held.Start <= lastReadByte && held.End >= firstReadByte
	})
	switch want := a.want; {
	case want.Flock || want.Start < writeByte || want.End > lastReadByte:
		return IndexUser
	case want.Exclusive && (want.End == writeByte && isReading || want.Start == checkpointByte && want.End == checkpointByte):
		return IndexWriter
	default:
		return IndexReader
	}
}

func (a *attempt) beginsWrite() bool {
	return a.want.Reach == IndexWriter || a.want.Exclusive && a.want.Start == reservedByte
}

// excludesReaders reports whether SQLite holds the lock under which it writes a main file.
func (t table) excludesReaders() bool {
	return slices.ContainsFunc(t, func(held Lock) bool {
		return held.Exclusive && held.Start >= reservedByte-1 && held.Start <= sharedByte && held.End >= sharedByte
	})
}

// excludesWriters reports whether SQLite has reserved a main file for a transaction, or is writing it.
func (t table) excludesWriters() bool {
	return slices.ContainsFunc(t, func(held Lock) bool {
		return held.Exclusive && held.Start <= sharedByte && held.End >= reservedByte
	})
}

// change edits the locks on f, and tells the volume if SQLite begins or ends writing with that.
func (l *Locker) change(f *file, edit func()) {
	var before, after bool
	var nodes []volume.Node
	l.edit(func() {
		before = f.held.excludesReaders()
		edit()
		after, nodes = f.held.excludesReaders(), f.nodes
	})
	if before != after {
		l.noteExclusive(nodes...)
	}
}

func (l *Locker) noteExclusive(nodes ...volume.Node) {
	l.noting.Lock()
	defer l.noting.Unlock()
	for _, node := range nodes {
		l.volume.SetExclusive(node, l.heldThrough(node).excludesReaders())
	}
}

func (a *attempt) noteWriter() {
	const many = 1024
	a.edit(func() {
		if len(a.writers) >= many {
			maps.DeleteFunc(a.writers, func(_ delegation.Path, at time.Time) bool { return time.Since(at) >= writerFor })
		}
		a.writers[a.about.Path] = time.Now()
	})
}

// discountWait keeps the time that a writer has waited for other nodes from ending its writerFor.
func (a *attempt) discountWait(began time.Time) {
	a.edit(func() {
		if wroteAt, hasWritten := a.writers[a.about.Path]; hasWritten && !wroteAt.After(began) {
			a.writers[a.about.Path] = wroteAt.Add(time.Since(began))
		}
	})
}

func (a *attempt) isWriter() (isWriter bool) {
	a.edit(func() { isWriter = time.Since(a.writers[a.about.Path]) < writerFor })
	return isWriter
}

// updateDatabase is update for a main file or an index.
func (a *attempt) updateDatabase(ctx context.Context) error {
	var isInTransaction, isIndexStale bool
	a.edit(func() {
		isInTransaction = slices.ContainsFunc(a.f.held, func(held Lock) bool { return held.Reach != IndexUser })
		isIndexStale = a.f.isIndexStale
	})
	db := a.about.Database
	var err error
	switch {
	case a.want.Reach == IndexUser:
	case isIndexStale && !isInTransaction:
		err = a.renewWithIndex(ctx)
	case !db.IsOutdated:
	case !a.isStrict.Load() && !a.gate.Holder.IsConnected(): // the node works on the version that it has
	case isInTransaction && table{a.want}.guardsWrites() && (a.use != nil || a.isStrict.Load()):
		return &blockedError{Lock: a.want} // SQLite begins again, or closes without a checkpoint
	case isInTransaction:
	case a.about.IsIndex:
		err = a.renewWithIndex(ctx)
	default:
		err = a.renew(ctx, db.Data)
	}
	if err != nil {
		return err
	}
	return a.whenSettled(ctx, a.gate.SettleForLock(ctx))
}

// renewWithIndex renews a database that connections have open in WAL mode. If a failure or a
// crash cuts it short, the next transaction does it again, even if the files are current by then.
func (a *attempt) renewWithIndex(ctx context.Context) error {
	index := a.want.Node
	a.setIndexStale(true)
	if err := a.gate.Overwrite(ctx, index, make([]byte, 2*indexHeaderSize)); err != nil {
		return a.whenSettled(ctx, err)
	}
	if db := a.about.Database; db.IsOutdated {
		if err := a.renew(ctx, db.Data); err != nil {
			return err
		}
	}
	// SQLite would rebuild the same index from any empty log, so connections would keep their cached pages.
	if a.gate.File(index).Database.HasEmptyLog {
		if err := a.gate.Overwrite(ctx, index, emptyIndex()); err != nil {
			return a.whenSettled(ctx, err)
		}
	}
	a.setIndexStale(false)
	return nil
}

func (a *attempt) setIndexStale(isStale bool) {
	a.edit(func() { a.f.isIndexStale = isStale })
	a.save(a.f)
}

const indexHeaderSize = 48

// emptyIndex returns the start of an index of an empty log, unlike any earlier one: two copies
// of the header, and a count of 0 frames that have been copied to the main file.
func emptyIndex() []byte {
	const version, isInitAt, saltAt, checksumAt = 3007000, 12, 32, 40
	header := make([]byte, indexHeaderSize)
	binary.NativeEndian.PutUint32(header, version)
	header[isInitAt] = 1
	_, _ = rand.Read(header[saltAt:checksumAt]) // never fails
	var first, second uint32
	for words := range slices.Chunk(header[:checksumAt], 8) {
		first += binary.NativeEndian.Uint32(words) + second
		second += binary.NativeEndian.Uint32(words[4:]) + first
	}
	binary.NativeEndian.PutUint32(header[checksumAt:], first)
	binary.NativeEndian.PutUint32(header[checksumAt+4:], second)
	return slices.Concat(header, header, make([]byte, 4))
}
