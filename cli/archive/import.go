package archive

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// fill fills an empty volume from a tar stream, which may be compressed. An absolute
// path starts at the volume's root. It refuses an entry that would leave the volume:
// by "..", or through a symbolic link. After a failure the volume holds a part of the stream.
func fill(ctx context.Context, vice protocol.Service, volume protocol.Volume, r io.Reader, report func(Progress)) (Progress, error) {
	remote := transfer.On(vice, volume)
	listing, err := remote.List(ctx, tree.Root)
	if err != nil {
		return Progress{}, err
	}
	if len(listing.Entries) > 0 || volume.ReadOnly {
		return Progress{}, fmt.Errorf("volume %q has files or is a snapshot; import into a new or empty volume", volume.Name)
	}
	root := listing.Dir
	im := &importer{Sender: transfer.NewSender(remote, remote.Chunks(), "import"), report: report, capacity: volume.Settings.Capacity, names: map[tree.Link]*node{}}
	defer im.Close()
	im.root = &node{id: tree.Root, kind: tree.Dir, traits: root.Traits, xattrs: root.Xattrs}
	if err := im.stream(ctx, r); err != nil {
		return im.progress, err
	}
	im.unstage()
	// Every entry has changed the time of its directory.
	for _, dir := range im.dated {
		if err == nil {
			im.Date(dir.id, dir.kind, dir.mtime)
			err = im.SendIfFull(ctx)
		}
	}
	if err == nil {
		err = im.Send(ctx)
	}
	return im.progress, err
}

type importer struct {
	*transfer.Sender
	root  *node
	names map[tree.Link]*node
	dated []*node // the directories that have an entry of their own
	// staged holds the renames that put the directories of a deep tree in their places.
	staged []tree.Record
	// used is the bytes of the files so far. A capacity of 0 sets no bound.
	used, capacity int64

	progress Progress
	report   func(Progress)
}

// node is what later entries need to know about an earlier one.
type node struct {
	id      tree.ID
	kind    tree.Kind
	links   int
	content content.Ref
	// depth is how far below the root it is during the import.
	depth int
	// These are kept for directories, whose entry may come late or twice.
	traits tree.Traits
	xattrs map[string]string
	mtime  int64
}

// counter counts what passes through it.
type counter struct {
	io.Reader
	count func(n int)
}

func (c counter) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.count(n)
	return n, err
}

func (im *importer) stream(ctx context.Context, r io.Reader) error {
	plain, err := decompress(ctx, r)
	if err != nil {
		return err
	}
	defer plain.Close()
	in := newInput(plain)
	for {
		h, err := in.next()
		switch {
		case err == io.EOF: //nolint:errorlint // a wrapped one is a failure
			return nil
		case err != nil:
			return err
		case h.Typeflag == tar.TypeXGlobalHeader || h.Typeflag == typeLabel:
			continue
		}
		if err := im.entry(ctx, h, in); err != nil {
			return fmt.Errorf("entry %.400s: %w", printable.Name(h.Name), err)
		}
		im.progress.Entries++
		im.report(im.progress)
		if err := im.SendIfFull(ctx); err != nil {
			return err
		}
	}
}

// split returns the names on a path that stays within the volume.
func split(name string) ([]string, error) {
	names := slices.DeleteFunc(strings.Split(name, "/"), func(name string) bool { return name == "" || name == "." })
	if slices.Contains(names, "..") {
		return nil, errors.New("it leaves the volume")
	}
	for _, name := range names {
		if err := tree.CheckName(name); err != nil {
			return nil, err
		}
	}
	return names, nil
}

// place returns where the last of names belongs, and that directory. It makes the directories on the way.
func (im *importer) place(names []string, now int64) (at tree.Link, parent *node, _ error) {
	at, parent = tree.Link{Dir: tree.Root, Name: names[0]}, im.root
	for _, name := range names[1:] {
		dir := im.names[at]
		if dir == nil {
			dir = im.create(at, parent, tree.Object{Kind: tree.Dir, Traits: tree.Traits{Mode: 0o755}, Mtime: now})
		}
		if dir.kind != tree.Dir {
			return at, nil, fmt.Errorf("it leads through %s, which is a %s", printable.Name(at.Name), dir.kind)
		}
		at, parent = tree.Link{Dir: dir.id, Name: name}, dir
	}
	return at, parent, nil
}

func (im *importer) entry(ctx context.Context, h *tar.Header, data io.Reader) error {
	note := func(what string) { im.progress.Note(what, h.Name) }
	names, err := split(h.Name)
	if err != nil {
		return err
	}
	if path.IsAbs(h.Name) {
		note("Took an absolute path from the volume's root")
	}
	o, err := objectOf(h, note)
	if err != nil {
		return err
	}
	if err := im.noteAbsent(h, data); err != nil {
		return err
	}
	if len(names) == 0 {
		return im.update(im.root, o)
	}
	at, parent, err := im.place(names, o.Mtime)
	if err != nil {
		return err
	}
	old := im.names[at]
	switch {
	case old != nil && old.kind == tree.Dir:
		return im.update(old, o)
	case h.Typeflag == tar.TypeLink:
		return im.link(at, h.Linkname, transfer.NotAfterNow(o.Mtime))
	case o.Kind == tree.File && h.Size > 0:
		if err := im.checkRoom(h.Size, old); err != nil {
			return err
		}
		o.Content, err = im.spool(ctx, counter{data, func(n int) {
			im.progress.Bytes += int64(n)
			im.report(im.progress)
		}}, h.Size)
		if err != nil {
			return err
		}
	}
	im.remove(at, transfer.NotAfterNow(o.Mtime)) // in tar, the last entry of a name counts
	return im.update(im.create(at, parent, o), o)
}

// checkRoom refuses a file that the volume cannot hold, before any of it is read. old may be nil.
func (im *importer) checkRoom(size int64, old *node) error {
	used := im.used
	if old != nil && old.links == 1 {
		used -= old.content.Size
	}
	return transfer.CheckRoom(im.capacity, used, size)
}

// noteAbsent notes the files that a directory of an incremental archive lists, and the archive lacks.
func (im *importer) noteAbsent(h *tar.Header, data io.Reader) (err error) {
	const most = 64 << 20
	listing := []byte(h.PAXRecords["GNU.dumpdir"])
	if h.Typeflag == typeDumpDir {
		listing, err = io.ReadAll(io.LimitReader(data, most))
	}
	for _, name := range absentFrom(listing) {
		im.progress.Note("Left out a file that this incremental archive only lists", path.Join(h.Name, name))
	}
	return err
}

func (im *importer) create(at tree.Link, parent *node, o tree.Object) *node {
	n := &node{id: im.NewID(), kind: o.Kind, links: 1, content: o.Content, traits: o.Traits, depth: parent.depth + 1}
	im.names[at] = n
	im.used += o.Content.Size
	// No directory can be made below tree.MaxDepth, but renames can take one there. So
	// a deeper tree is built in parts at the root, which unstage joins.
	if o.Kind == tree.Dir && n.depth == tree.MaxDepth {
		stage := tree.Link{Dir: tree.Root, Name: ".import-" + n.id.String()}
		im.staged = append(im.staged, tree.Record{Op: tree.OpRename, Time: transfer.NotAfterNow(o.Mtime), Object: n.id, Kind: tree.Dir, From: stage, To: at})
		at, n.depth = stage, 1
	}
	o.ID = n.id
	im.Create(at, o)
	return n
}

// unstage joins the parts of deep trees, the lowest first, so that each goes to a
// place that is still near enough to the root.
func (im *importer) unstage() {
	for _, rename := range slices.Backward(im.staged) {
		im.Add(rename)
	}
}

// update gives an object the attributes of o.
func (im *importer) update(n *node, o tree.Object) error {
	if n.kind != o.Kind {
		return fmt.Errorf("it is a %s, and a %s has that name", o.Kind, n.kind)
	}
	was := tree.Object{Traits: n.traits, Xattrs: n.xattrs}
	attributes := []tree.Attribute{tree.Mode, tree.UID, tree.GID}
	for _, name := range slices.Concat(slices.Sorted(maps.Keys(n.xattrs)), slices.Sorted(maps.Keys(o.Xattrs))) {
		attributes = append(attributes, tree.Attribute(name))
	}
	for _, a := range attributes {
		if was.Get(a) != o.Get(a) {
			im.Add(tree.Record{Op: tree.OpSet, Time: transfer.NotAfterNow(o.Mtime), Object: n.id, Kind: n.kind, Attribute: a, Was: was.Get(a), Value: o.Get(a)})
			was = was.With(a, o.Get(a))
		}
	}
	if n.kind == tree.Dir {
		n.traits, n.xattrs, n.mtime = o.Traits, o.Xattrs, o.Mtime
		im.dated = append(im.dated, n)
	}
	return nil
}

func (im *importer) link(at tree.Link, target string, now int64) error {
	names, err := split(target)
	if err != nil {
		return fmt.Errorf("its target %.400s: %w", printable.Name(target), err)
	}
	n := im.root
	for _, name := range names {
		if n = im.names[tree.Link{Dir: n.id, Name: name}]; n == nil {
			break
		}
	}
	switch {
	case n == nil || n.kind == tree.Dir:
		return fmt.Errorf("its target %.400s is no earlier file of the stream", printable.Name(target))
	case n == im.names[at]:
		return nil
	case n.links == tree.MaxLinks:
		return fmt.Errorf("a file has at most %d names", tree.MaxLinks)
	}
	im.remove(at, now)
	im.names[at] = n
	n.links++
	im.Add(tree.Record{Op: tree.OpLink, Time: now, Object: n.id, Kind: n.kind, To: at})
	return nil
}

// remove frees a name that is no directory's.
func (im *importer) remove(at tree.Link, now int64) {
	if n := im.names[at]; n != nil {
		if n.links--; n.links == 0 {
			im.used -= n.content.Size
		}
		im.Add(tree.Record{Op: tree.OpRemove, Time: now, Object: n.id, Kind: n.kind, From: at, Last: n.links == 0, Seen: tree.Seen{Content: n.content}})
	}
}
