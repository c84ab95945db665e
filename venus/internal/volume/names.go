package volume

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/mountstate"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// ErrNoEntry says that a directory, all of whose entries are known, lacks a name.
// The Attr that comes with it says whether that is Volatile.
var ErrNoEntry = fmt.Errorf("%w", syscall.ENOENT)

const (
	// objectCost is the room that the cache must have for a new object.
	objectCost = 4096
	// lookupPatience bounds a lookup's wait for contents: the kernel lets nobody
	// change the directory meanwhile.
	lookupPatience = 5 * time.Second
)

func (v *Volume) dir(c *cache.Cache, node Node) (*cache.Entry, error) {
	switch e := c.ByNode(node); {
	case e == nil:
		if _, isOrphan := v.files.Orphan(node); isOrphan {
			return nil, syscall.ENOENT
		}
		return nil, syscall.ESTALE
	case e.View().Kind != tree.Dir:
		return nil, syscall.ENOTDIR
	default:
		v.Uses.NoteVisit(e)
		return e, nil
	}
}

// find returns a name in dir, and what has it or nil.
func (v *Volume) find(c *cache.Cache, dir Node, name string) (tree.Link, *cache.Entry, error) {
	parent, err := v.dir(c, dir)
	if err == nil {
		err = tree.CheckName(name)
	}
	if err != nil {
		return tree.Link{}, nil, err
	}
	link := tree.Link{Dir: parent.ID(), Name: name}
	e := c.Find(link)
	if e == nil {
		err = needListing(parent)
	}
	return link, e, err
}

// Lookup returns the attributes of the object that has a name in dir.
func (v *Volume) Lookup(ctx context.Context, dir Node, name string) (Attr, error) {
	var (
		attr     Attr
		outdated tree.ID
	)
	look := func(c *cache.Cache) error {
		_, e, err := v.find(c, dir, name)
		if err != nil {
			return err
		} else if e == nil {
			attr.Volatile = v.validatesOnOpen() || sqliteset.IsJournalName(name)
			return ErrNoEntry
		}
		if v.files.IsOpen(e.Node) && !v.files.IsWritten(e.Node) && e.IsStale() {
			outdated = e.ID()
		}
		attr, err = v.attrOf(c, e)
		return err
	}
	v.Follower.Validate(ctx)
	err := v.withListings(ctx, v.meta.Read, look)
	// Readers keep the version that they have open, so the new one needs a new
	// Node, and this is the kernel's only chance to learn it.
	if err == nil && !outdated.IsZero() {
		patient, cancel := context.WithTimeout(ctx, lookupPatience)
		defer cancel()
		if v.Fetcher.FetchOrGiveUp(patient, outdated) == nil {
			err = v.withListings(ctx, v.meta.Read, look)
		}
	}
	return attr, err
}

// ReadDir hands add the entries of dir that come after offset, with the offset
// of each, until add returns false. "." and ".." have only a Node, an Inode and a Kind.
func (v *Volume) ReadDir(ctx context.Context, dir Node, offset uint64, add func(name string, offset uint64, attr Attr) bool) error {
	return v.withListings(ctx, v.meta.Read, func(c *cache.Cache) error {
		e, err := v.dir(c, dir)
		if err == nil {
			err = needListing(e)
		}
		if err != nil {
			return err
		}
		parent := e
		if links := e.View().Links; len(links) > 0 && c.Entry(links[0].Dir) != nil {
			parent = c.Entry(links[0].Dir)
		}
		if offset < 1 && !add(".", 1, v.dotEntry(e)) || offset < 2 && !add("..", 2, v.dotEntry(parent)) {
			return nil
		}
		for child := range c.Children(e.ID(), offset) {
			if attr, err := v.attrOf(c, child.Entry); err != nil || !add(child.Name, child.Offset, attr) {
				return err
			}
		}
		return nil
	})
}

// Make creates an object. A file is left closed and empty.
func (v *Volume) Make(ctx context.Context, dir Node, name string, kind tree.Kind, traits tree.Traits) (Attr, error) {
	return v.name(ctx, v.create, func(c *cache.Cache) (*cache.Entry, error) { return v.make(c, dir, name, kind, traits) })
}

// name runs an update that gives an object a name, and describes the object.
func (v *Volume) name(
	ctx context.Context, run func(context.Context, transactor, func(*cache.Cache) error) error,
	update func(*cache.Cache) (*cache.Entry, error),
) (attr Attr, err error) {
	r, isRepeat, err := v.once(ctx, func(sign mountstate.Sign) error {
		return run(ctx, v.meta.Write, func(c *cache.Cache) error {
			e, err := update(c)
			if err == nil {
				sign(c, e.Node, tree.ID{})
				attr, err = v.attrOf(c, e)
			}
			return err
		})
	})
	if isRepeat {
		return v.GetAttr(r.Node)
	}
	return attr, err
}

// unname runs an update that takes a name from the object that it returns.
func (v *Volume) unname(ctx context.Context, update func(*cache.Cache) (tree.ID, error)) error {
	_, _, err := v.once(ctx, func(sign mountstate.Sign) error {
		return v.withListings(ctx, v.meta.Write, func(c *cache.Cache) error {
			id, err := update(c)
			sign(c, 0, id)
			return err
		})
	})
	return err
}

// publishAt publishes the file that has a name, if there is one, before it gets another. A
// file that is moved into place then arrives with its contents.
func (v *Volume) publishAt(dir Node, name string) error {
	v.meta.Lock()
	defer v.meta.Unlock()
	if !v.files.HasAny() {
		return nil
	}
	var node Node
	_ = v.meta.View(func(c *cache.Cache) error { // the rename itself will meet any error
		if _, e, _ := v.find(c, dir, name); e != nil {
			node = e.Node
		}
		return nil
	})
	return v.files.PublishToName(node)
}

// publishToName is publishAt for a Node.
func (v *Volume) publishToName(node Node) error {
	v.meta.Lock()
	defer v.meta.Unlock()
	return v.files.PublishToName(node)
}

// create is withListings for an update that needs room for a new object.
func (v *Volume) create(ctx context.Context, run transactor, write func(*cache.Cache) error) error {
	release, err := v.reserveObject(ctx)
	if err != nil {
		return err
	}
	defer release()
	return v.withListings(ctx, run, write)
}

func (v *Volume) make(c *cache.Cache, dir Node, name string, kind tree.Kind, traits tree.Traits) (*cache.Entry, error) {
	link, _, err := v.find(c, dir, name)
	if err != nil {
		return nil, err
	}
	if len(traits.Target) > tree.MaxTarget {
		return nil, syscall.ENAMETOOLONG
	}
	id := v.config.Mint.Next()
	traits = v.inheritGroup(c, c.Object(link.Dir), id, kind, traits)
	err = v.perform(c, tree.Record{Op: tree.OpCreate, Object: id, Kind: kind, To: link, Traits: traits})
	return c.Entry(id), err
}

// Link gives node a further name.
func (v *Volume) Link(ctx context.Context, node, dir Node, name string) (Attr, error) {
	if err := v.publishToName(node); err != nil {
		return Attr{}, err
	}
	return v.name(ctx, v.withListings, func(c *cache.Cache) (*cache.Entry, error) {
		link, _, err := v.find(c, dir, name)
		if err != nil {
			return nil, err
		}
		o, err := v.object(c, node)
		if err != nil {
			return nil, err
		}
		return c.Entry(o.ID), v.perform(c, tree.Record{Op: tree.OpLink, Object: o.ID, Kind: o.Kind, To: link})
	})
}

// Remove takes a name away: that of an empty directory if isDir, and of
// anything else if not.
func (v *Volume) Remove(ctx context.Context, dir Node, name string, isDir bool) error {
	return v.unname(ctx, func(c *cache.Cache) (none tree.ID, _ error) {
		link, e, err := v.find(c, dir, name)
		switch {
		case err != nil:
			return none, err
		case e == nil:
			return none, syscall.ENOENT
		case isDir && e.View().Kind != tree.Dir:
			return none, syscall.ENOTDIR
		case !isDir && e.View().Kind == tree.Dir:
			return none, syscall.EISDIR
		}
		if err := needListing(e); err != nil {
			return none, err
		}
		return e.ID(), v.perform(c, tree.Record{Op: tree.OpRemove, Object: e.ID(), Kind: e.View().Kind, From: link})
	})
}

// RenameMode says what a rename does about an object that has the new name.
type RenameMode int

// The modes of a rename.
const (
	Replace RenameMode = iota
	NoReplace
	Exchange
)

// Rename moves a name.
func (v *Volume) Rename(ctx context.Context, fromDir Node, fromName string, toDir Node, toName string, mode RenameMode) error {
	err := v.publishAt(fromDir, fromName)
	if err == nil && mode == Exchange {
		err = v.publishAt(toDir, toName)
	}
	if err != nil {
		return err
	}
	return v.unname(ctx, func(c *cache.Cache) (none tree.ID, _ error) {
		from, e, err := v.find(c, fromDir, fromName)
		if err != nil {
			return none, err
		}
		to, other, err := v.find(c, toDir, toName)
		switch {
		case err != nil:
			return none, err
		case e == nil || other == nil && mode == Exchange:
			return none, syscall.ENOENT
		case other != nil && mode == NoReplace:
			return none, syscall.EEXIST
		case other == e:
			return none, nil
		}
		move := func(e *cache.Entry, from, to tree.Link, replaced tree.ID) tree.Record {
			return tree.Record{Op: tree.OpRename, Object: e.ID(), Kind: e.View().Kind, From: from, To: to, Replaced: replaced}
		}
		switch {
		case other == nil:
			return e.ID(), v.perform(c, move(e, from, to, none))
		case mode == Exchange:
			aside := tree.Link{Dir: to.Dir, Name: ".exchange-" + v.config.Mint.Next().String()}
			return other.ID(), errors.Join(
				v.perform(c, move(other, to, aside, none)), v.perform(c, move(e, from, to, none)), v.perform(c, move(other, aside, from, none)))
		}
		if err := needListing(other); err != nil {
			return none, err
		}
		return e.ID(), v.perform(c, move(e, from, to, other.ID()))
	})
}
