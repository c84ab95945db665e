package archive

import (
	"archive/tar"
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/closure"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

const blockSize = 512 // tar's

// fill fills an empty volume from a tar stream. It refuses an entry that
// would leave the volume: by an absolute path, by "..", or through a symbolic
// link. After a failure the volume holds a part of the stream.
func fill(ctx context.Context, vice protocol.Service, volume protocol.Volume, r io.Reader, report func(Progress)) (Progress, error) {
	listing, err := vice.List(ctx, volume.ID, tree.Root, volume.Stamp)
	if err != nil {
		return Progress{}, err
	}
	if len(listing.Objects) > 1 || volume.ReadOnly {
		return Progress{}, fmt.Errorf("volume %q has files or is a snapshot; import into a new or empty volume", volume.Name)
	}
	root := listing.Objects[0]
	im := &importer{sender: sender{vice: vice, volume: volume.ID, mint: tree.NewMint()}, report: report, names: map[tree.Link]*node{}}
	im.root = &node{id: tree.Root, kind: tree.Dir, traits: root.Traits, xattrs: root.Xattrs}
	if err := im.stream(ctx, r); err != nil {
		return im.progress, err
	}
	// Every entry has changed the time of its directory.
	for _, dir := range im.dated {
		if err == nil {
			im.date(dir, dir.mtime)
			err = im.sendIfFull(ctx)
		}
	}
	if err == nil {
		err = im.send(ctx)
	}
	return im.progress, err
}

type importer struct {
	sender
	root  *node
	names map[tree.Link]*node
	dated []*node // the directories that have an entry of their own

	progress Progress
	report   func(Progress)
}

// node is what later entries need to know about an earlier one.
type node struct {
	id      tree.ID
	kind    tree.Kind
	links   int
	content content.Ref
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
	offset := 0
	in := tar.NewReader(counter{bufio.NewReaderSize(r, 1<<20), func(n int) { offset += n }})
	for {
		end := (offset + blockSize - 1) / blockSize * blockSize
		h, err := in.Next()
		switch {
		case errors.Is(err, io.EOF) && offset > end:
			return nil
		case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
			return fmt.Errorf("the input is not a whole tar stream: it ends after %d entries, with no end mark", im.progress.Entries)
		case err != nil && !errors.Is(err, tar.ErrInsecurePath):
			return fmt.Errorf("the input is not a tar stream, or is damaged after %d entries (decompress it first, if need be): %w", im.progress.Entries, err)
		case h.Typeflag == tar.TypeXGlobalHeader:
			continue
		}
		if err := im.entry(ctx, h, in); err != nil {
			return fmt.Errorf("entry %.400s: %w", printable.Name(h.Name), err)
		}
		im.progress.Entries++
		im.report(im.progress)
		if err := im.sendIfFull(ctx); err != nil {
			return err
		}
	}
}

// split returns the names on a path that stays within the volume.
func split(path string) ([]string, error) {
	names := slices.DeleteFunc(strings.Split(path, "/"), func(name string) bool { return name == "" || name == "." })
	if strings.HasPrefix(path, "/") || slices.Contains(names, "..") {
		return nil, errors.New("it leaves the volume")
	}
	if len(names) >= tree.MaxDepth {
		return nil, fmt.Errorf("it is more than %d directories deep", tree.MaxDepth-1)
	}
	for _, name := range names {
		if err := tree.CheckName(name); err != nil {
			return nil, err
		}
	}
	return names, nil
}

// place returns where the last of names belongs, making the directories above it.
func (im *importer) place(names []string, now int64) (tree.Link, error) {
	at := tree.Link{Dir: tree.Root, Name: names[0]}
	for _, name := range names[1:] {
		dir := im.names[at]
		if dir == nil {
			dir = im.create(at, tree.Object{Kind: tree.Dir, Traits: tree.Traits{Mode: 0o755}, Mtime: now})
		}
		if dir.kind != tree.Dir {
			return at, fmt.Errorf("it leads through %s, which is a %s", printable.Name(at.Name), dir.kind)
		}
		at = tree.Link{Dir: dir.id, Name: name}
	}
	return at, nil
}

func (im *importer) entry(ctx context.Context, h *tar.Header, data io.Reader) error {
	names, err := split(h.Name)
	if err != nil {
		return err
	}
	o, err := im.objectOf(h)
	if err != nil {
		return err
	}
	if len(names) == 0 {
		return im.update(im.root, o)
	}
	at, err := im.place(names, o.Mtime)
	if err != nil {
		return err
	}
	old := im.names[at]
	switch {
	case old != nil && old.kind == tree.Dir:
		return im.update(old, o)
	case h.Typeflag == tar.TypeLink:
		return im.link(at, h.Linkname, o.Mtime)
	case o.Kind == tree.File && h.Size > 0:
		o.Content, err = im.spool(ctx, counter{data, func(n int) {
			im.progress.Bytes += int64(n)
			im.report(im.progress)
		}}, h.Size)
		if err != nil {
			return err
		}
	}
	im.remove(at, o.Mtime) // in tar, the last entry of a name counts
	return im.update(im.create(at, o), o)
}

// objectOf returns what a header describes, without contents.
func (im *importer) objectOf(h *tar.Header) (tree.Object, error) {
	o := tree.Object{ID: tree.ID{1}, Links: []tree.Link{{Dir: tree.Root, Name: "entry"}}, Mtime: h.ModTime.UnixNano(), Xattrs: map[string]string{}}
	o.Kind, o.Traits = closure.KindOf(h.Typeflag), tree.Traits{Mode: uint32(h.Mode & 0o7777), UID: uint32(h.Uid), GID: uint32(h.Gid)}
	switch h.Typeflag {
	case tar.TypeLink, tar.TypeGNUSparse, tar.TypeCont:
		o.Kind = tree.File
	case tar.TypeSymlink:
		o.Target = h.Linkname
	case tar.TypeChar, tar.TypeBlock:
		o.Device = uint32(unix.Mkdev(uint32(h.Devmajor), uint32(h.Devminor)))
	}
	for key, value := range h.PAXRecords {
		if name, isXattr := closure.XattrOf(key); strings.HasPrefix(name, "user.") && isXattr {
			o.Xattrs[name] = value
		} else if isXattr {
			im.progress.Skipped++
		}
	}
	switch {
	case o.Kind == 0:
		return o, fmt.Errorf("a volume cannot hold an entry of type %q", h.Typeflag)
	case h.Size > content.MaxSize:
		return o, fmt.Errorf("it has %d bytes, and a file at most %d", h.Size, int64(content.MaxSize))
	case h.Uid < 0 || h.Gid < 0 || max(h.Uid, h.Gid) > math.MaxUint32:
		return o, fmt.Errorf("its owner %d:%d is out of range", h.Uid, h.Gid)
	}
	return o, o.Validate()
}

func (im *importer) create(at tree.Link, o tree.Object) *node {
	n := &node{id: im.mint.Next(), kind: o.Kind, links: 1, content: o.Content, traits: o.Traits}
	im.names[at] = n
	made := notAfterNow(o.Mtime)
	im.add(tree.Record{Op: tree.OpCreate, Time: made, Object: n.id, Kind: o.Kind, To: at, Traits: o.Traits})
	if !o.Content.IsZero() {
		im.add(tree.Record{Op: tree.OpStore, Time: made, Object: n.id, Kind: o.Kind, Content: o.Content})
	}
	if made != o.Mtime {
		im.date(n, o.Mtime)
	}
	return n
}

// notAfterNow returns the time for a record about an entry that has mtime. A later one would
// become the entry's change time, and hold all its times in the future.
func notAfterNow(mtime int64) int64 { return min(mtime, time.Now().UnixNano()) }

// date sets a modification time.
func (im *importer) date(n *node, mtime int64) {
	im.add(tree.Record{Op: tree.OpSet, Time: time.Now().UnixNano(), Object: n.id, Kind: n.kind, Attribute: tree.Mtime, Value: tree.Value{Number: mtime}})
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
			im.add(tree.Record{Op: tree.OpSet, Time: notAfterNow(o.Mtime), Object: n.id, Kind: n.kind, Attribute: a, Was: was.Get(a), Value: o.Get(a)})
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
	im.add(tree.Record{Op: tree.OpLink, Time: now, Object: n.id, Kind: n.kind, To: at})
	return nil
}

// remove frees a name that is no directory's.
func (im *importer) remove(at tree.Link, now int64) {
	if n := im.names[at]; n != nil {
		n.links--
		im.add(tree.Record{Op: tree.OpRemove, Time: now, Object: n.id, Kind: n.kind, From: at, Last: n.links == 0, Seen: tree.Seen{Content: n.content}})
	}
}
