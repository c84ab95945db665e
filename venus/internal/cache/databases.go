package cache

import (
	"maps"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// The copy of a SQLite database's main file makes sense only beside the log and the journal
// that it had at that version. Vice's changes to names reach programs at once, and those to
// contents only with a fetch, so two rules keep the files that programs see a set:
//
//   - A companion that appears gets an empty copy, which is stale from the start. To SQLite an
//     empty companion is none.
//   - A companion that Vice removes stays, pinned, while the main file's copy needs it.

// Databases is what a Cache must know of the disk in order to keep those rules.
type Databases interface {
	// IsMain reports whether e, which may be nil, has a copy of a database's main file.
	IsMain(e *Entry) bool
	// CreateEmpty makes a sealed blob with no bytes.
	CreateEmpty(blob uint64) error
}

// dataSuffixes are those of the companions that hold data.
var dataSuffixes = []string{protocol.LogSuffix, protocol.JournalSuffix}

// mainAt returns the file of which name would be the log or the journal, or nil.
func (c *Cache) mainAt(name tree.Link) *Entry {
	for _, suffix := range dataSuffixes {
		if rest, found := strings.CutSuffix(name.Name, suffix); found {
			return c.Find(tree.Link{Dir: name.Dir, Name: rest})
		}
	}
	return nil
}

// Companions returns the files that programs see as the log and the journal of a main file.
func (c *Cache) Companions(main tree.Link) (files []*Entry) {
	for _, suffix := range dataSuffixes {
		if e := c.Find(tree.Link{Dir: main.Dir, Name: main.Name + suffix}); e != nil && e.View().Kind == tree.File {
			files = append(files, e)
		}
	}
	return files
}

// isCachedDatabase reports whether main, which may be nil, has a copy that SQLite could open.
func (c *Cache) isCachedDatabase(main *Entry) bool {
	return main != nil && protocol.IsWholePages(main.Copy.Size) && c.Databases.IsMain(main)
}

// isUncached reports whether e is a file that has contents, and no copy of them.
func (e *Entry) isUncached() bool { return !e.Copy.Exists() && !e.View().Content.IsZero() }

// holdForDatabase reports whether a file that Vice no longer has must stay for the sake of its
// database. Its copy goes to the file that has taken its name, if there is one.
func (c *Cache) holdForDatabase(e *Entry) bool {
	if !e.Copy.Exists() {
		return false
	}
	name := e.Local.Links[0]
	if c.isCachedDatabase(e) {
		if slices.ContainsFunc(c.Companions(name), func(other *Entry) bool { return other.Copy.Unsent }) {
			return true
		}
		c.bequeath(e)
		return false
	}
	main := c.mainAt(name)
	if !c.isCachedDatabase(main) || c.isReplaced(main) {
		return false
	}
	// SQLite fails a commit if its journal is gone before it can remove it.
	isCommitting := main.Copy.Commit != 0 && c.usage(main.Node) == Written
	if !main.IsStale() && !main.Copy.Unsent && main.Base.Exists() && !isCommitting {
		c.bequeath(e)
		return false
	}
	if c.bequeath(e); e.Copy.Size == 0 {
		return false
	}
	c.effects.Outdated = append(c.effects.Outdated, main.ID())
	return true
}

// isReplaced reports whether the transaction has fetched another version of a cached file.
func (c *Cache) isReplaced(e *Entry) bool {
	was, isDirty := c.dirty[e.ID()]
	return isDirty && was.held.Exists() && !was.held.Unsent && was.held.Content != e.Copy.Content
}

// HeldBack returns the main files whose stale copies keep removed companions in sight.
func (c *Cache) HeldBack() (mains []tree.ID) {
	for key := range pins.Scan(c.tx, nil, nil) {
		if o := c.Object(tree.ID(key)); o.Kind == tree.File && o.Exists() {
			if main := c.mainAt(o.Links[0]); main != nil && main.IsStale() {
				mains = append(mains, main.ID())
			}
		}
	}
	return mains
}

// reviewDatabases keeps the rules for the entries that the transaction has changed or let go.
func (c *Cache) reviewDatabases() {
	for _, id := range slices.Concat(c.loose, slices.Collect(maps.Keys(c.dirty))) {
		c.releaseCompanions(c.Entry(id))
	}
	var appeared []tree.Link
	for id, was := range c.dirty {
		e := c.entries[id]
		c.noteRemoval(e, was)
		for _, links := range [...][]tree.Link{was.links, e.View().Links} {
			for _, name := range links {
				if c.mainAt(name) != nil {
					appeared = append(appeared, name)
				}
			}
		}
	}
	for _, name := range appeared {
		c.giveEmptyCopy(name)
	}
}

// releaseCompanions reconsiders the companions that a main file, which may be nil, has held.
func (c *Cache) releaseCompanions(main *Entry) {
	if main == nil {
		return
	}
	was := c.dirty[main.ID()]
	if !protocol.IsWholePages(main.Copy.Size) && !protocol.IsWholePages(was.held.Size) {
		return
	}
	for _, name := range slices.Concat(was.links, main.View().Links) {
		for _, e := range c.Companions(name) {
			if e.Pinned {
				c.release(e)
			}
		}
	}
}

// giveEmptyCopy is for the name of a companion, if that has been free or empty until now.
func (c *Cache) giveEmptyCopy(name tree.Link) {
	e := c.Find(name)
	if e == nil || !e.isUncached() || c.dirty[e.ID()].held.Exists() || c.Log.Ledger(e.ID()).Namings > 0 || !c.isCachedDatabase(c.mainAt(name)) {
		return
	}
	for id, was := range c.dirty {
		if was.isUncached && len(was.links) > 0 && (id == e.ID() || slices.Contains(was.links, name)) {
			return // the node has never had the whole set
		}
	}
	// Without the copy, opening the companion fails until the whole set can be fetched.
	if number := c.NextNumber(); c.Databases.CreateEmpty(number) == nil {
		c.moveCopy(e, Copy{Blob: number, Mtime: e.View().Mtime})
		c.effects.Outdated = append(c.effects.Outdated, e.ID())
	}
}
