package simulation

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"syscall"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// program makes single system calls on a node, and tells a timeline of those that work.
type program struct {
	t        *rapid.T
	node     *node
	timeline *timeline
	// scale is how many bytes of a file stand for one of the timeline's.
	scale int
	calls *rapid.Generator[string]
	// writes counts the writes. Each fills its range with its own number.
	writes byte
	open   []*descriptor
}

// descriptor is a file that a program has open.
type descriptor struct {
	volume.Handle
	inode *inode
	blob  uint64
	// mapping, if not nil, takes the writes.
	mapping *blob.File
	// mayBeParted is set for a reader of a draft that has failed. If that was undone, it keeps the draft.
	mayBeParted bool
}

var (
	callMixes = rapid.SampledFrom([][]string{
		{
			"open", "open", "write", "write", "write", "fsync", "close", "put", "put", "save", "truncate",
			"mkdir", "remove", "rename", "rename", "link", "symlink", "chmod", "note",
		},
		{"open", "write", "write", "write", "write", "fsync", "fsync", "close", "put", "truncate"},
		{"put", "put", "save", "save", "open", "write", "remove", "remove", "rename", "rename", "mkdir", "link"},
	})
	openModes = rapid.SampledFrom([]string{"rewrite", "rewrite", "append", "update", "update", "map", "read", "read with passthrough"})
	accesses  = map[string]volume.Access{
		"rewrite":               {Write: true, Truncate: true},
		"append":                {Write: true, Append: true},
		"update":                {Read: true, Write: true},
		"read":                  {Read: true},
		"read with passthrough": {Read: true, PassthroughFrom: 1},
	}
)

// longestWrite is in the timeline's bytes.
const longestWrite = 24

// step makes a system call, or the few that make one change.
func (p *program) step() {
	switch call := p.calls.Draw(p.t, "call"); call {
	case "open":
		p.openFile(p.drawFile(), openModes.Draw(p.t, "mode"))
	case "put":
		p.put(p.drawFile())
	case "save":
		name := p.drawFile()
		temporary := path.Join(path.Dir(name), "tmp")
		p.put(temporary)
		p.rename(temporary, name)
	case "write", "fsync", "close":
		if len(p.open) == 0 {
			p.openFile(p.drawFile(), openModes.Draw(p.t, "mode"))
			return
		}
		d := p.open[rapid.IntRange(0, len(p.open)-1).Draw(p.t, "descriptor")]
		map[string]func(*descriptor){"write": p.write, "fsync": p.fsync, "close": p.close}[call](d)
	case "mkdir":
		p.make(p.drawName(), traits{kind: tree.Dir, mode: 0o755})
	case "symlink":
		p.make(p.drawName(), traits{kind: tree.Symlink, mode: 0o777, target: fmt.Sprint(len(p.timeline.moments))})
	default:
		if len(p.timeline.names) > 0 {
			p.change(call, rapid.SampledFrom(p.timeline.paths()).Draw(p.t, "path"))
		}
	}
}

// change makes a call on a name that exists.
func (p *program) change(call, name string) {
	i, number := p.timeline.names[name], len(p.timeline.moments)
	switch {
	case call == "remove":
		p.remove(name)
	case call == "rename":
		p.rename(name, p.drawName())
	case call == "link":
		p.link(name, p.drawName())
	case call == "truncate" && i.kind == tree.File:
		p.truncate(name, rapid.IntRange(0, len(i.data())+longestWrite).Draw(p.t, "size"))
	case call == "chmod" && i.kind != tree.Symlink:
		mode := 0o700 | uint32(number%64)
		p.did(p.node.set(name, tree.Mode, tree.Value{Number: int64(mode)}), func() { i.mode = mode }, "chmod %s", name)
	case call == "note" && i.kind != tree.Symlink:
		note := fmt.Sprint(number)
		p.did(p.node.set(name, noteAttribute, tree.Value{Bytes: note, Present: true}), func() { i.note = note }, "note %s", name)
	}
}

func (p *program) pathsOf(kind tree.Kind) []string {
	return slices.DeleteFunc(p.timeline.paths(), func(name string) bool { return p.timeline.names[name].kind != kind })
}

// drawName returns a name in some directory, which may be taken.
func (p *program) drawName() string {
	return path.Join(rapid.SampledFrom(append(p.pathsOf(tree.Dir), ".")).Draw(p.t, "dir"), names.Draw(p.t, "name"))
}

// drawFile mostly returns the name of a file.
func (p *program) drawFile() string {
	if files := p.pathsOf(tree.File); len(files) > 0 && rapid.IntRange(0, 2).Draw(p.t, "existing") > 0 {
		return rapid.SampledFrom(files).Draw(p.t, "file")
	}
	return p.drawName()
}

// did takes the result of a call. If that has worked, it runs effect and ends the moment.
func (p *program) did(err error, effect func(), format string, args ...any) bool {
	p.t.Helper()
	p.t.Logf("moment %d: "+format+": %v", slices.Concat([]any{len(p.timeline.moments)}, args, []any{err})...)
	if err == nil {
		effect()
		p.timeline.record()
	} else if !p.mayMeet(err) {
		check(p.t, err)
	}
	return err == nil
}

func (p *program) mayMeet(err error) bool {
	if _, isDiskFault := errors.AsType[*fs.PathError](err); isDiskFault {
		return false
	}
	switch errno, _ := errors.AsType[syscall.Errno](err); errno {
	case syscall.ENOENT, syscall.EEXIST, syscall.EISDIR, syscall.ENOTDIR, syscall.ENOTEMPTY, syscall.EINVAL, syscall.EPERM:
		return true
	case syscall.ENOSPC:
		return p.node.world.settings.Capacity > 0
	default:
		return errors.Is(err, protocol.ErrUnavailable)
	}
}

func (p *program) make(name string, t traits) {
	err := p.node.make(name, t.kind, tree.Traits{Mode: t.mode, Target: t.target})
	p.did(err, func() { p.timeline.add(name, t) }, "make the %s %s", t.kind, name)
}

func (p *program) remove(name string) {
	p.did(p.node.remove(name), func() { delete(p.timeline.names, name) }, "remove %s", name)
}

func (p *program) rename(from, to string) {
	p.did(p.node.rename(from, to), func() {
		if i := p.timeline.names[from]; i != p.timeline.names[to] {
			i.getName()
		}
		p.timeline.rename(from, to)
	}, "rename %s to %s", from, to)
}

func (p *program) link(from, to string) {
	p.did(p.node.link(from, to), func() {
		p.timeline.names[from].getName()
		p.timeline.names[to] = p.timeline.names[from]
	}, "link %s as %s", from, to)
}

func (p *program) put(name string) {
	if d := p.openFile(name, "rewrite"); d != nil {
		p.write(d)
		p.close(d)
	}
}

// openFile opens with O_CREAT. It returns nil if that fails.
func (p *program) openFile(name, mode string) *descriptor {
	if mode == "map" {
		return p.mapFile(name)
	}
	d := &descriptor{Handle: volume.Handle{Access: accesses[mode]}, inode: p.timeline.names[name]}
	if d.inode == nil && !d.Access.Write || d.inode != nil && d.inode.kind != tree.File {
		return nil
	}
	err := p.node.at(name, func(dir volume.Node, base string, there volume.Attr) (err error) {
		var opened volume.Opened
		if d.inode == nil {
			there, opened, err = p.node.Create(ctx, dir, base, tree.Traits{Mode: 0o644}, d.Access)
		} else {
			opened, err = p.node.OpenFile(ctx, there.Node, d.Access)
		}
		if err == nil {
			d.Node, d.Access, d.blob = there.Node, opened.Access, opened.Blob
			d.IsPassthrough = opened.Passthrough
		}
		return err
	})
	isOpen := p.did(err, func() {
		if d.inode == nil {
			d.inode = p.timeline.add(name, traits{kind: tree.File, mode: 0o644})
			d.inode.isDraft, d.inode.isNew = true, true
		} else if d.Access.Truncate {
			d.inode.versions, d.inode.isDraft = append(d.inode.versions, nil), true
		}
	}, "open %s to %s, as inode %d", name, mode, d.Node)
	if !isOpen {
		return nil
	}
	p.open = append(p.open, d)
	return d
}

// mapFile tries for a mapping that Venus cannot see. Once a reader has passthrough, the
// kernel writes straight to the blob.
func (p *program) mapFile(name string) *descriptor {
	reader := p.openFile(name, "read with passthrough")
	d := p.openFile(name, "update")
	if d != nil && d.IsPassthrough {
		var err error
		d.mapping, err = p.node.config.Blobs.OpenToUpdate(d.blob)
		check(p.t, err)
	}
	if reader != nil {
		p.close(reader)
	}
	return d
}

func (p *program) unmap(d *descriptor) {
	if d.mapping != nil {
		check(p.t, d.mapping.Close())
	}
}

func (p *program) write(d *descriptor) {
	before := d.inode.data()
	from, length := len(before), rapid.IntRange(1, longestWrite).Draw(p.t, "length")
	if !d.Access.Append && rapid.IntRange(0, 2).Draw(p.t, "overwrites") > 0 {
		from = rapid.IntRange(0, len(before)+2).Draw(p.t, "offset")
	}
	if d.mapping != nil { // which cannot make a file longer
		from = min(from, len(before)/2)
		length = min(length, len(before)-from)
	}
	if !d.Access.Write || length == 0 || p.writes == 255 {
		return
	}
	p.writes++
	var err error
	if data, offset := bytes.Repeat([]byte{p.writes}, length*p.scale), int64(from*p.scale); d.mapping != nil {
		_, err = d.mapping.WriteAt(data, offset)
	} else {
		err = p.node.WriteAt(ctx, d.Node, data, offset)
	}
	// A write that works after one that failed may or may not rescue the draft.
	d.inode.hasFailed = d.inode.hasFailed || err != nil && d.inode.isDraft
	p.did(err, func() {
		after := resized(before, max(len(before), from+length))
		copy(after[from:], bytes.Repeat([]byte{p.writes}, length))
		d.inode.versions = append(d.inode.versions, after)
	}, "write %d times %02x at %d of inode %d", length, p.writes, from, d.Node)
}

func (p *program) isWriting(i *inode) bool {
	return slices.ContainsFunc(p.open, func(d *descriptor) bool { return d.inode == i && d.Access.Write })
}

func (p *program) truncate(name string, size int) {
	i := p.timeline.names[name]
	attr, err := p.node.resolve(name)
	if err == nil {
		err = p.node.Truncate(ctx, attr.Node, int64(size*p.scale))
	}
	i.hasFailed = i.hasFailed || err != nil && i.isDraft
	p.did(err, func() {
		i.versions = append(i.versions, resized(i.data(), size))
		if !p.isWriting(i) {
			i.owe()
		} else if size == 0 {
			i.isDraft = true // this is how some programs begin a rewrite
		}
	}, "truncate %s to %d", name, size)
}

func (p *program) fsync(d *descriptor) {
	if d.mayBeParted {
		return
	}
	err := p.node.Fsync(ctx, d.Node)
	d.inode.hasFailed = d.inode.hasFailed || err != nil && d.inode.isDraft
	if p.did(err, d.inode.owe, "fsync inode %d", d.Node) {
		p.timeline.secure()
	}
}

func (p *program) close(d *descriptor) {
	i := d.inode
	if i.hasFailed && p.node.refreshing {
		return // the node cannot fetch now, and so could not show what has become of the file
	}
	p.open = slices.DeleteFunc(p.open, func(other *descriptor) bool { return other == d })
	p.unmap(d)
	check(p.t, p.node.Release(d.Node, d.Access))
	p.did(nil, func() {
		isRewriting := func(other *descriptor) bool { return other.inode == i && other.Access.Truncate }
		if d.Access.Write && !slices.ContainsFunc(p.open, isRewriting) {
			i.owe()
		}
	}, "close inode %d", d.Node)
	if i.hasFailed && !p.isWriting(i) {
		isClosed := func(other *inode) bool { return other == i }
		v := p.look(p.node)
		check(p.t, p.timeline.checkLatest(v, isClosed))
		p.timeline.adopt(v, isClosed)
		for _, reader := range p.open {
			reader.mayBeParted = reader.mayBeParted || reader.inode == i
		}
	}
}

// die drops the descriptors, without a word to Venus.
func (p *program) die() {
	for _, d := range p.open {
		p.unmap(d)
	}
	p.open = nil
}

// look reads a node's whole tree.
func (p *program) look(n *node) view {
	defer func(online bool) { n.online = online }(n.online)
	n.online = true
	entries, _ := n.walk()
	slices.SortFunc(entries, func(a, b entry) int { return cmp.Compare(a.path, b.path) })
	v, firstNames := view{}, map[volume.Node]string{}
	for _, e := range entries {
		firstNames[e.Node] = cmp.Or(firstNames[e.Node], e.path)
		note, _ := n.Xattr(e.Node, string(noteAttribute))
		got := sighting{traits: traits{e.Kind, e.Mode, e.Target, note}, firstName: firstNames[e.Node]}
		if e.Kind == tree.File {
			data, err := n.read(e.Node)
			check(p.t, err)
			got.data = p.unscale(e.path, data)
		}
		v[e.path] = got
	}
	return v
}

// unscale returns a file's bytes as the timeline has them.
func (p *program) unscale(name string, data []byte) (short []byte) {
	for part := range slices.Chunk(data, p.scale) {
		if bytes.Count(part, part[:1]) != p.scale {
			p.t.Fatalf("%s has part of a write at %d", name, len(short))
		}
		short = append(short, part[0])
	}
	return short
}
