package cache

import (
	"strings"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

// A program that only reads a SQLite database changes its files too: it copies the log into
// the main file, or rolls a journal back. Copy.Commit tells the two apart, so that a batch can
// say that a database has only been read.

// lastLink returns the name that a file has, or had when this node removed it.
func (e *Entry) lastLink() tree.Link {
	if links := e.View().Links; len(links) > 0 {
		return links[0]
	}
	return e.LastName
}

func (e *Entry) isJournal() bool { return strings.HasSuffix(e.lastLink().Name, protocol.JournalSuffix) }

// NoteStore follows the logging of a store of e. isRecovery says that the writes, by
// themselves, have changed no row of a database.
func (c *Cache) NoteStore(e *Entry, isRecovery bool) {
	// To empty a journal that was written here is to commit.
	if !isRecovery || e.isJournal() && e.Copy.Commit != 0 {
		c.noteCommit(e, c.Log.Extent().Last)
	}
}

// DisownJournal says that the transaction which has written a journal will not commit.
func (c *Cache) DisownJournal(journal *Entry) {
	c.touch(journal)
	journal.Copy.Commit = 0
}

// noteRemoval counts the removal of a companion as a commit, unless it ends a recovery.
func (c *Cache) noteRemoval(e *Entry, was footprint) {
	if len(was.links) == 0 || e.View().Exists() || !was.isUncached && was.held.Size == 0 {
		return
	}
	main, removal := c.mainAt(e.LastName), c.Log.Ledger(e.ID()).Removal
	if main == nil || removal == 0 {
		return
	}
	// SQLite has the main file open when it removes a companion.
	if c.usage(main.Node) != Written || e.isJournal() && was.held.Commit != 0 {
		c.noteCommit(e, removal)
	}
}

func (c *Cache) noteCommit(e *Entry, seq changelog.Seq) {
	for _, file := range [...]*Entry{e, c.mainAt(e.lastLink())} {
		if file != nil && file.Copy.Exists() {
			c.touch(file)
			file.Copy.Commit = max(file.Copy.Commit, seq)
		}
	}
}

// NoteSent says that Vice has dealt with the store or the removal of a file at seq. A database's
// files travel together, so it then has all of the database's earlier commits.
func (c *Cache) NoteSent(id tree.ID, seq changelog.Seq) {
	e := c.Entry(id)
	if e == nil {
		return
	}
	for _, file := range [...]*Entry{e, c.mainAt(e.lastLink())} {
		if file != nil && file.Copy.Commit != 0 && file.Copy.Commit <= seq && !file.isJournal() {
			c.touch(file)
			file.Copy.Commit = 0
		}
	}
}
