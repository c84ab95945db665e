package simulation

import (
	"bytes"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// versions hands out file contents. Each has a length of its own, so stat alone
// tells which one a node sees.
type versions struct {
	last int64
	// live are those that were written, and that nobody who saw them has
	// overwritten or removed.
	live map[int64]bool
}

func newVersions() *versions { return &versions{live: map[int64]bool{}, last: int64(len(header))} }

// halfWritten is what a file holds while a program is making a version.
var halfWritten = []byte("?")

func (v *versions) next() int64 {
	v.last++
	return v.last
}

// header makes every file a database, so that a and a-wal are a set.
const header = "SQLite format 3\x00"

func bytesOf(version int64) []byte {
	return append([]byte(header), bytes.Repeat([]byte{'a' + byte(version%26)}, max(0, int(version)-len(header)))...)
}

// The functions below are what the kernel makes of system calls.

func (n *node) resolve(name string) (attr volume.Attr, err error) {
	attr, err = n.GetAttr(cache.RootNode)
	for part := range strings.SplitSeq(name, "/") {
		if err == nil && part != "." {
			attr, err = n.Lookup(ctx, attr.Node, part)
		}
	}
	return attr, err
}

// at runs use on the directory and the last part of a path, and on what is there, if anything.
func (n *node) at(name string, use func(dir volume.Node, base string, there volume.Attr) error) error {
	dir, err := n.resolve(path.Dir(name))
	if err != nil {
		return err
	}
	there, err := n.Lookup(ctx, dir.Node, path.Base(name))
	if err != nil && !errors.Is(err, volume.ErrNoEntry) {
		return err
	}
	return use(dir.Node, path.Base(name), there)
}

func (n *node) destroys(attr volume.Attr) {
	if attr.Kind == tree.File {
		delete(n.world.versions.live, attr.Size)
	}
}

// unlinks is destroys for a file that loses a name. One that has others is meant to stay.
func (n *node) unlinks(attr volume.Attr) {
	if attr.Links == 1 {
		n.destroys(attr)
	}
}

// handle is a file that is open for writing.
type handle struct {
	n    *node
	node volume.Node
	// making is the version that is half written, or 0.
	making int64
	// isLoneRewrite is set if it has emptied an existing file, which no other handle has had open since.
	isLoneRewrite bool
}

var writeOnly = volume.Access{Write: true}

// create opens a file as a shell's > does, and starts to write version.
func (n *node) create(name string, version int64) (h *handle, err error) {
	err = n.at(name, func(dir volume.Node, base string, there volume.Attr) (err error) {
		exists := there.Kind == tree.File
		switch there.Kind {
		case 0:
			there, _, err = n.Create(ctx, dir, base, tree.Traits{Mode: 0o644}, writeOnly)
		case tree.File:
			if _, err = n.OpenFile(ctx, there.Node, volume.Access{Write: true, Truncate: true}); err == nil {
				n.destroys(there)
			}
		case tree.Dir:
			err = syscall.EISDIR
		default:
			err = syscall.ELOOP
		}
		h = &handle{n: n, node: there.Node, making: version, isLoneRewrite: exists}
		return err
	})
	if err != nil {
		return nil, err
	}
	for _, other := range n.handles {
		if other.node == h.node {
			other.making, other.isLoneRewrite, h.isLoneRewrite = 0, false, false
		}
	}
	n.handles = append(n.handles, h)
	return h, n.WriteAt(ctx, h.node, halfWritten, 0)
}

// finish writes the rest of the version that is being made.
func (h *handle) finish() {
	if h.making != 0 {
		h.write(h.making)
	}
}

// write makes the file hold version, which is longer than any before it.
func (h *handle) write(version int64) {
	t := h.n.world.t
	attr, err := h.n.GetAttr(h.node)
	check(t, err)
	if attr.Size < version {
		h.n.destroys(attr)
		check(t, h.n.WriteAt(ctx, h.node, bytesOf(version), 0))
		h.n.world.versions.live[version] = attr.Links > 0
	}
	for _, other := range h.n.handles {
		if other.node == h.node {
			other.making = 0
		}
	}
}

// finishAll finishes the version that any handle of the file is making.
func (h *handle) finishAll() {
	for _, other := range h.n.handles {
		if other.node == h.node {
			other.finish()
		}
	}
}

func (h *handle) close() {
	h.finishAll()
	h.n.handles = slices.DeleteFunc(h.n.handles, func(other *handle) bool { return other == h })
	check(h.n.world.t, h.n.Release(h.node, writeOnly))
}

func (n *node) write(name string, version int64) error {
	h, err := n.create(name, version)
	if err == nil {
		h.close()
	}
	return err
}

func (n *node) read(node volume.Node) ([]byte, error) {
	if _, err := n.OpenFile(ctx, node, volume.Access{Read: true}); err != nil {
		return nil, err
	}
	attr, statErr := n.GetAttr(node)
	data := make([]byte, attr.Size+1)
	length, err := n.Read(ctx, node, data, 0)
	if statErr == nil && attr.Size != int64(length) {
		statErr = fmt.Errorf("an open file of %d bytes has the size %d", length, attr.Size)
	}
	return data[:length], errors.Join(err, statErr, n.Release(node, volume.Access{Read: true}))
}

func (n *node) make(name string, kind tree.Kind, traits tree.Traits) error {
	return n.at(name, func(dir volume.Node, base string, _ volume.Attr) error {
		_, err := n.Make(ctx, dir, base, kind, traits)
		return err
	})
}

func (n *node) remove(name string) error {
	return n.at(name, func(dir volume.Node, base string, there volume.Attr) error {
		err := n.Remove(ctx, dir, base, there.Kind == tree.Dir)
		if err == nil {
			n.unlinks(there)
		}
		return err
	})
}

// finishDraft is for a file that is about to get another name, and so goes as it is.
func (n *node) finishDraft(node volume.Node) {
	for _, h := range n.handles {
		if h.node == node {
			h.finish()
		}
	}
}

func (n *node) rename(from, to string) error {
	return n.at(from, func(fromDir volume.Node, fromBase string, moved volume.Attr) error {
		return n.at(to, func(toDir volume.Node, toBase string, there volume.Attr) error {
			n.finishDraft(moved.Node)
			err := n.Rename(ctx, fromDir, fromBase, toDir, toBase, volume.Replace)
			if err == nil && there.Node != moved.Node {
				n.unlinks(there)
			}
			return err
		})
	})
}

func (n *node) link(from, to string) error {
	attr, err := n.resolve(from)
	if err != nil {
		return err
	}
	return n.at(to, func(dir volume.Node, base string, _ volume.Attr) error {
		n.finishDraft(attr.Node)
		_, err := n.Link(ctx, attr.Node, dir, base)
		return err
	})
}

func (n *node) set(name string, attribute tree.Attribute, value tree.Value) error {
	attr, err := n.resolve(name)
	if err == nil {
		_, err = n.SetAttr(attr.Node, volume.Setting{Attribute: attribute, Value: value})
	}
	return err
}

// entry is a name in a node's tree.
type entry struct {
	path string
	dir  volume.Node
	volume.Attr
}

// walk lists a node's tree by path, and the directories that it could list.
func (n *node) walk() (entries []entry, listed []volume.Node) {
	var visit func(dir volume.Node, prefix string)
	visit = func(dir volume.Node, prefix string) {
		// A listing that is fetched on the way may move or remove what has been met.
		if slices.Contains(listed, dir) && (!n.online || len(prefix) > 200) {
			n.world.t.Fatalf("%s shows the directory %s twice", n.name, prefix)
		}
		var found []entry
		err := n.ReadDir(ctx, dir, 2, func(name string, _ uint64, attr volume.Attr) bool {
			found = append(found, entry{prefix + name, dir, attr})
			return true
		})
		if errors.Is(err, protocol.ErrUnavailable) || n.online && errors.Is(err, syscall.ENOENT) {
			return
		}
		check(n.world.t, err)
		listed = append(listed, dir)
		slices.SortFunc(found, func(a, b entry) int { return strings.Compare(a.path, b.path) })
		for _, e := range found {
			if entries = append(entries, e); e.Kind == tree.Dir {
				visit(e.Node, e.path+"/")
			}
		}
	}
	visit(cache.RootNode, "")
	return entries, listed
}

// walkCached is walk over what the node has without asking Vice.
func (n *node) walkCached() ([]entry, []volume.Node) {
	defer func(online bool) { n.online = online }(n.online)
	n.online = false
	return n.walk()
}

// picture describes a tree: a line for each path.
type picture map[string]string

func line(kind tree.Kind, mode, links uint32, data, note string) string {
	return fmt.Sprintf("%s %o, %d links, %d bytes %.3q, note %q", kind, mode, links, len(data), strings.TrimPrefix(data, header), note)
}

// picture reads the whole tree. It also returns the versions in it.
func (n *node) picture() (picture, map[int64]bool) {
	p, found := picture{}, map[int64]bool{}
	entries, _ := n.walk()
	for _, e := range entries {
		data := []byte(e.Target)
		if e.Kind == tree.File {
			var err error
			data, err = n.read(e.Node)
			check(n.world.t, err)
			if found[e.Size] = true; !bytes.Equal(data, bytesOf(e.Size)) {
				n.world.t.Fatalf("%s has %q in %s, which nobody wrote", n.name, data, e.path)
			}
		}
		note, _ := n.Xattr(e.Node, string(noteAttribute))
		p[e.path] = line(e.Kind, e.Mode, e.Links, string(data), note)
	}
	return p, found
}
