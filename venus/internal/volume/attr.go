package volume

import (
	"context"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/inode"
	"github.com/kubecoda/kubecoda/venus/internal/mountstate"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

// Attr is what stat says of a Node.
type Attr struct {
	tree.Traits

	Node Node
	// Inode is st_ino, which unlike Node is the same on every node.
	Inode uint64
	Kind  tree.Kind
	Links uint32
	// Bytes is the room that a file takes, which for one that is not cached is its Size.
	Size, Bytes         int64
	Atime, Mtime, Ctime int64
	// Volatile says that the attributes, and the Node that the name leads to,
	// may change without an invalidation.
	Volatile bool
}

// dotEntry describes a directory as "." or "..".
func (v *Volume) dotEntry(dir *cache.Entry) Attr {
	return Attr{Node: dir.Node, Inode: v.inodes.Of(dir.ID()), Kind: tree.Dir}
}

// isStuckWithCopy reports whether an open would get e's copy, however old.
func (v *Volume) isStuckWithCopy(c *cache.Cache, e *cache.Entry) bool {
	return v.files.IsOpen(e.Node) || !v.config.Uplink.IsConnected() && !c.PredatesHandover(e) || v.Fetcher.IsStuck(c, e)
}

func (v *Volume) isFenced() bool { return v.config.IsFenced != nil && v.config.IsFenced() }

// seen returns the version of a file that programs here take it to be.
func (v *Volume) seen(c *cache.Cache, e *cache.Entry) content.Ref {
	// A rewrite of an uncached file has started from a version, although it has no copy.
	isOpenAtVersion := !e.Copy.Content.IsZero() && v.files.IsOpen(e.Node)
	if isOpenAtVersion || e.Copy.Exists() && (e.Copy.Unsent || e.Copy.ReadStale || v.isStuckWithCopy(c, e)) {
		return e.Copy.Content
	}
	return e.View().Content
}

func (v *Volume) attrOf(c *cache.Cache, e *cache.Entry) (Attr, error) {
	o := e.View()
	size := o.Content.Size
	switch {
	case e.Copy.Unsent:
		size = e.Copy.Size
	case e.IsStale() && v.isStuckWithCopy(c, e):
		size, o.Mtime = e.Copy.Size, e.Copy.Mtime
	}
	attr, err := v.describe(e.Node, o, size, e.Copy)
	// The kernel hears only after close has returned that a draft has been undone.
	attr.Volatile = e.IsStale() || v.files.HasFailed(e.Node) || v.validatesOnOpen()
	// SQLite goes by a journal's length, and would not wait for an invalidation.
	attr.Volatile = attr.Volatile || len(o.Links) > 0 && sqliteset.IsJournalName(o.Links[0].Name)
	return attr, err
}

// describe adds what a program has written to what the store knows.
func (v *Volume) describe(node Node, o tree.Object, size int64, held cache.Copy) (Attr, error) {
	attr := Attr{
		Traits: v.Mount.Shown(o), Node: node, Inode: v.inodes.Of(o.ID), Kind: o.Kind, Links: o.LinkCount(),
		Size: size, Bytes: size, Atime: o.Atime, Mtime: o.Mtime, Ctime: o.Ctime,
	}
	if held.Exists() && held.Size == size {
		attr.Bytes = held.Bytes
	}
	streamed, isStream := v.streams.Object(node)
	switch {
	case isStream && streamed.Content != o.Content:
		attr.Size, attr.Bytes, attr.Mtime = streamed.Content.Size, streamed.Content.Size, streamed.Mtime
	case o.Kind == tree.Symlink:
		attr.Size = int64(len(o.Target))
	case o.Kind == tree.Dir:
		attr.Size, attr.Bytes = 4096, 4096
	default:
		onDisk, isNewer, err := v.files.Stat(node)
		if isNewer {
			attr.Size, attr.Bytes = onDisk.Size, onDisk.Bytes
		}
		if onDisk.Written {
			attr.Mtime, attr.Ctime = o.MtimeAt(onDisk.Mtime), max(attr.Ctime, onDisk.Mtime)
		}
		return attr, err
	}
	return attr, nil
}

func (v *Volume) attrByNode(c *cache.Cache, node Node) (Attr, error) {
	if e := c.ByNode(node); e != nil {
		return v.attrOf(c, e)
	}
	o, found := v.files.Orphan(node)
	if !found {
		return Attr{}, syscall.ESTALE
	}
	size, isOldVersion := o.Object.Content.Size, o.Object.Exists()
	if o.Copy.Exists() {
		size = o.Copy.Size
	}
	if o.Copy.Exists() && isOldVersion {
		o.Object.Mtime = o.Copy.Mtime
	}
	attr, err := v.describe(node, o.Object, size, o.Copy)
	// To programs that hold on to it, an old version is a file that another has replaced. kubelet,
	// for one, binds a subPath again only if the bind has another inode number than the path.
	if isOldVersion {
		attr.Inode = inode.OfOldVersion(o.Object.ID)
	}
	return attr, err
}

// GetAttr returns the attributes of node.
func (v *Volume) GetAttr(node Node) (attr Attr, err error) {
	err = v.meta.Read(func(c *cache.Cache) error {
		attr, err = v.attrByNode(c, node)
		return err
	})
	return attr, err
}

// object returns the object that node is, or was last.
func (v *Volume) object(c *cache.Cache, node Node) (tree.Object, error) {
	if e := c.ByNode(node); e != nil {
		return e.View(), nil
	}
	if o, found := v.files.Orphan(node); found {
		return o.Object, nil
	}
	return tree.Object{}, syscall.ESTALE
}

// Setting is a new value for an attribute.
type Setting struct {
	Attribute tree.Attribute
	Value     tree.Value
}

// outdateTimes logs a new time for the directories that r is about to change, if a program
// seems to have given them theirs. That would otherwise come back if r is cancelled.
func (v *Volume) outdateTimes(c *cache.Cache, r tree.Record) error {
	for _, name := range r.Names() {
		dir := c.Object(name.Dir)
		if !dir.Exists() || dir.Mtime <= dir.Ctime && dir.Mtime >= dir.Ctime-int64(time.Hour) {
			continue
		}
		now := tree.Record{Op: tree.OpSet, Time: r.Time, Object: dir.ID, Kind: tree.Dir, Attribute: tree.Mtime}
		now.Was, now.Value = dir.Get(tree.Mtime), tree.Value{Number: r.Time}
		if err := v.perform(c, now); err != nil {
			return err
		}
	}
	return nil
}

// SetAttr changes attributes, all or none, and the change time in any case.
func (v *Volume) SetAttr(node Node, settings ...Setting) (Attr, error) {
	v.meta.Lock()
	defer v.meta.Unlock()
	// A program dates a file when it is done, and its writes must not date it again later.
	if isMtime := func(s Setting) bool { return s.Attribute == tree.Mtime }; slices.ContainsFunc(settings, isMtime) {
		if err := v.files.Publish(node); err != nil {
			return Attr{}, err
		}
		if v.files.HasFailed(node) { // the old version keeps its own time
			settings = slices.DeleteFunc(slices.Clone(settings), isMtime)
		}
	}
	var attr Attr
	err := v.meta.Update(func(c *cache.Cache) (err error) {
		if err = v.set(c, node, settings); err == nil {
			attr, err = v.attrByNode(c, node)
		}
		return err
	})
	return attr, err
}

// tick is the shortest by which a local disk's clock moves. A call that changes nothing
// but the change time needs no record within that.
const tick = time.Millisecond

func (v *Volume) set(c *cache.Cache, node Node, settings []Setting) error {
	o, err := v.object(c, node)
	if err != nil {
		return err
	}
	now := v.clock.now()
	v.regroup(c, o, settings)
	settings = slices.DeleteFunc(slices.Clone(settings), func(s Setting) bool { return o.Get(s.Attribute) == s.Value })
	if len(settings) == 0 {
		if age := now - o.Ctime; age >= 0 && age < int64(tick) {
			return nil
		}
		settings = []Setting{{tree.Ctime, tree.Value{Number: now}}}
	}
	if last, isOrphan := v.files.Orphan(node); isOrphan {
		if !o.Exists() || c.Entry(o.ID) == nil {
			for _, s := range settings {
				last.Object = last.Object.With(s.Attribute, s.Value)
			}
			last.Object.Ctime = now
			v.files.ChangeOrphan(c, last)
			return nil
		}
		c.Watch() // the file has another Node by now
	}
	for _, s := range settings {
		r := tree.Record{Op: tree.OpSet, Time: now, Object: o.ID, Kind: o.Kind, Attribute: s.Attribute, Was: c.Object(o.ID).Get(s.Attribute), Value: s.Value}
		if err := v.perform(c, r); err != nil {
			return err
		}
	}
	return nil
}

// Now returns the time that an update would get, in Unix nanoseconds.
func (v *Volume) Now() int64 {
	v.meta.RLock()
	defer v.meta.RUnlock()
	return v.clock.now()
}

func (v *Volume) readObject(node Node) (o tree.Object, err error) {
	err = v.meta.Read(func(c *cache.Cache) error {
		o, err = v.object(c, node)
		return err
	})
	return o, err
}

// Xattr returns the value of an extended attribute.
func (v *Volume) Xattr(node Node, name string) (string, error) {
	o, err := v.readObject(node)
	value, found := o.Xattrs[name]
	if err == nil && !found {
		err = syscall.ENODATA
	}
	return value, err
}

// Xattrs returns the names of the extended attributes, sorted.
func (v *Volume) Xattrs(node Node) ([]string, error) {
	o, err := v.readObject(node)
	return slices.Sorted(maps.Keys(o.Xattrs)), err
}

// Expect says whether an extended attribute must exist before it is set.
type Expect int

// The expectations.
const (
	Either Expect = iota
	Present
	Absent
)

// SetXattr sets an extended attribute; the zero value removes it.
func (v *Volume) SetXattr(ctx context.Context, node Node, name string, value tree.Value, expect Expect) error {
	if err := tree.CheckXattrName(name); err != nil {
		return err
	}
	_, _, err := v.once(ctx, func(sign mountstate.Sign) error {
		return v.meta.Write(func(c *cache.Cache) error {
			o, err := v.object(c, node)
			switch _, found := o.Xattrs[name]; {
			case err != nil:
				return err
			case expect == Present && !found:
				return syscall.ENODATA
			case expect == Absent && found:
				return syscall.EEXIST
			}
			sign(c, 0, tree.ID{})
			return v.set(c, node, []Setting{{tree.Attribute(name), value}})
		})
	})
	return err
}

// IsSynced reports whether Vice has node as programs here have it: for a
// directory, that includes the names in it.
func (v *Volume) IsSynced(node Node) (synced bool, err error) {
	err = v.meta.Read(func(c *cache.Cache) error {
		o, err := v.object(c, node)
		synced = o.Exists() && c.Log.Ledger(o.ID).Mentions == 0 && !v.files.HasUnloggedWrites(node)
		return err
	})
	return synced, err
}

// Path returns the path of node from the volume's root.
func (v *Volume) Path(node Node) (path string, err error) {
	err = v.meta.Read(func(c *cache.Cache) error {
		o, err := v.object(c, node)
		if len(o.Links) > 0 {
			path = tree.Path(c, o.Links[0])
		}
		return err
	})
	return path, err
}

func (v *Volume) validatesOnOpen() bool {
	return v.meta.Totals().Volume.Settings.Coherence == protocol.ValidateOnOpen
}
