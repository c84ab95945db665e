package sharing

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/holder"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// Intent is what a call does to a name or an object.
type Intent int

// The intents.
const (
	// Make gives a name, or changes attributes.
	Make Intent = iota
	// Date sets times. Those of a directory need no delegation, as any node's entries change them.
	Date
	// Move takes a name from an object that lives on, and perhaps from its locks.
	Move
	// Replace removes a name or empties a file, and so destroys the contents that are there.
	Replace
	// Edit changes a part of the contents.
	Edit
	// Append adds to them, and AppendLines adds whole lines.
	Append
	AppendLines
	// Lock takes a lock.
	Lock
)

func (i Intent) rights() delegation.Rights {
	switch i {
	case Move:
		return delegation.All
	case AppendLines:
		return delegation.Append
	case Lock:
		return delegation.Lock
	default:
		return delegation.Write
	}
}

// Target is a name in the directory Node or, without a Name, the object Node.
type Target struct {
	Node   volume.Node
	Name   string
	Intent Intent
}

// Pass allows a call to go on. The caller must end it.
type Pass struct {
	// Use is nil if the call has no delegation.
	*holder.Use
	gate *Gate
	// released are the names that the call takes away.
	released []delegation.Path
}

// End says that the call is over, and how. After ESTALE the kernel looks the call's names up
// again and repeats it, and no other node gets in between.
func (p Pass) End(result error) {
	if len(p.released) > 0 {
		p.gate.moves.Add(1)
	}
	for _, path := range p.released {
		p.gate.Holder.NoteRelease(path)
	}
	if errors.Is(result, syscall.ESTALE) {
		p.gate.displaced.forget()
		p.Linger()
	} else {
		p.Use.End()
	}
}

// Enter returns once a call may change its targets, wherever other nodes have moved them.
func (g *Gate) Enter(ctx context.Context, targets ...Target) (Pass, error) {
	pass, _, err := g.enter(ctx, targets, false)
	return pass, err
}

// EnterByPath is Enter for a call that names its targets by paths. It fails with ESTALE if it
// turns out that another node had given those another meaning.
func (g *Gate) EnterByPath(ctx context.Context, targets ...Target) (Pass, error) {
	pass, _, err := g.enter(ctx, targets, true)
	return pass, err
}

func (g *Gate) enter(ctx context.Context, targets []Target, isByPath bool) (pass Pass, found finding, err error) {
	g.entering.Add(1)
	defer g.entering.Add(-1)
	var hasLooked, hasMoved bool
	pass.gate = g
	pass.Use, err = g.Holder.Begin(ctx, func() []delegation.Scope {
		now := g.find(ctx, targets, nil)
		// Only after that look does displaced have all the moves that the look has seen.
		if isByPath && !hasLooked && g.displaced.hasAny() {
			found, hasLooked = g.find(ctx, targets, &g.displaced), true
		}
		if hasMoved = isByPath && hasLooked && now.differsFrom(found); hasMoved {
			// The kernel may have come by either name, and repeats the call only once, so both must be current.
			return slices.Concat(found.needs, now.needs)
		}
		found, hasLooked = now, true
		return found.needs
	})
	pass.released = found.released
	switch {
	case err != nil:
	case hasMoved:
		g.forgetMovedNames(targets)
		err = syscall.ESTALE
	case pass.Use != nil:
		err = g.prepare(ctx, found.files)
	}
	if err != nil {
		pass.End(err)
	}
	return pass, found, err
}

// finding is what the cache says of a call's targets.
type finding struct {
	needs    []delegation.Scope
	places   []sighting
	released []delegation.Path
	// files are those whose contents the call changes or destroys.
	files []touched
}

// sighting is a path and the object there, which is zero if there is none or it does not matter.
type sighting struct {
	path   delegation.Path
	object tree.ID
}

type touched struct {
	volume.OpenState
	node   volume.Node
	path   delegation.Path
	intent Intent
}

// differsFrom reports whether the kernel, having found before, would now find something else.
// A name that has come or gone is no such case, as the call itself then gives the right error.
func (f finding) differsFrom(before finding) bool {
	return !slices.EqualFunc(f.places, before.places, func(a, b sighting) bool {
		return a.path == b.path && (a.object == b.object || a.object.IsZero() || b.object.IsZero())
	})
}

// find fetches the directories above the targets if they are not cached, as for a file with a name elsewhere.
func (g *Gate) find(ctx context.Context, targets []Target, before *displaced) (f finding) {
	for last := (tree.ID{}); ; {
		var unknown tree.ID
		_ = g.volume.Inspect(func(c *cache.Cache) error { // the call itself will meet any error
			p := paths{c: c, before: before}
			f = finding{}
			for _, t := range targets {
				switch {
				case c.Totals.Volume.ReadOnly && t.Intent != Lock: // the volume refuses the call
				case t.Name != "":
					g.findName(&p, t, &f)
				default:
					g.findObject(&p, t, &f)
				}
			}
			unknown = p.unknown
			return nil
		})
		if unknown.IsZero() || unknown == last {
			return f
		}
		last = unknown
		_ = g.Call(ctx, func(ctx context.Context, vice protocol.Service) error { // without it, the path is only this node's
			return g.volume.Follower.List(ctx, vice, unknown)
		})
	}
}

func (f *finding) need(path delegation.Path, rights delegation.Rights) {
	if scope := (delegation.Scope{Path: path, Rights: rights}); !slices.Contains(f.needs, scope) {
		f.needs = append(f.needs, scope)
	}
}

// findName adds what a call needs of a name.
func (g *Gate) findName(p *paths, t Target, f *finding) {
	dir := p.c.ByNode(t.Node)
	if dir == nil || tree.CheckName(t.Name) != nil {
		return // the volume refuses the call
	}
	name := tree.Link{Dir: dir.ID(), Name: t.Name}
	place, e := p.ofName(name), p.c.Find(name)
	f.need(place, t.Intent.rights())
	if e == nil || t.Intent == Make {
		f.places = append(f.places, sighting{path: place})
		return
	}
	f.places, f.released = append(f.places, sighting{place, e.ID()}), append(f.released, place)
	// A file's first name stands for it, and the second does once the first has gone.
	links := e.View().Links
	for _, link := range links[:min(len(links), 2)] {
		if link == links[0] || name == links[0] {
			f.need(p.ofName(link), t.Intent.rights())
		}
	}
	if t.Intent == Replace {
		f.files = append(f.files, touched{OpenState: g.volume.StateOf(p.c, e.Node), node: e.Node, path: place, intent: t.Intent})
	}
}

// findObject adds what a call needs of an object.
func (g *Gate) findObject(p *paths, t Target, f *finding) {
	e, state := p.c.ByNode(t.Node), g.volume.StateOf(p.c, t.Node)
	id := state.Object.ID
	all := p.allOfObject(id)
	if len(all) == 0 || isExempt(p.c, t.Intent, e, state) {
		return
	}
	path := all[0]
	f.need(path, t.Intent.rights())
	if t.Intent == Make && state.Object.Kind == tree.Dir && !state.Object.Access().AdmitsOthers() {
		f.need(path.Parent(), t.Intent.rights()) // the call may open up all that other nodes write in it
	}
	if !state.IsRemoved {
		f.places = append(f.places, sighting{path, id})
	}
	// The kernel does not say by which of its names a program has found the file.
	if t.Intent != Lock {
		for _, other := range all[1:] {
			f.need(other, t.Intent.rights())
			f.places = append(f.places, sighting{other, id})
		}
	}
	if e != nil && (t.Intent == Replace || t.Intent == Edit || t.Intent == Append || t.Intent == AppendLines) {
		f.files = append(f.files, touched{OpenState: state, node: t.Node, path: path, intent: t.Intent})
	}
}

// isExempt reports whether a call on an object needs no delegation. e is nil if the object has another Node by now.
func isExempt(c *cache.Cache, intent Intent, e *cache.Entry, state volume.OpenState) bool {
	switch {
	case intent == Lock || e == nil:
		return false
	case intent == Date && state.Object.Kind == tree.Dir, isIndex(c, e):
		return true
	case intent == Make && state.IsDatabase:
		// Even to read, SQLite gives a log or a journal the owner and the mode of its main file.
		_, isCompanion := sqliteset.MainName(state.Object.Links[0])
		return isCompanion
	default:
		// The resolver keeps each node's lines whole, which taking turns would not.
		return (intent == Append || intent == AppendLines) && c.ResolverFor(state.Object) == protocol.Append
	}
}

// isIndex reports whether a file is the index of a SQLite database's log, which each node has for itself.
func isIndex(c *cache.Cache, e *cache.Entry) bool {
	if o := e.View(); o.Kind != tree.File || !o.Exists() || !sqliteset.IsScratch(e) {
		return false
	}
	main, _ := sqliteset.MainName(e.View().Links[0])
	return c.Find(sqliteset.LogName(main)) != nil
}

// mostWritable bounds the files whose paths are remembered between writes.
const mostWritable = 1024

// EnterToWrite is Enter for a write to an open file. Only the first after a hand-over looks at the cache.
func (g *Gate) EnterToWrite(ctx context.Context, node volume.Node, intent Intent) (Pass, error) {
	g.mu.Lock()
	now := g.Holder.Grants() + g.moves.Load()
	if g.writableAt != now || len(g.writable) >= mostWritable {
		g.writable, g.writableAt = nil, now
	}
	ready := g.writable[node]
	g.mu.Unlock()
	if ready.Rights.Has(intent.rights()) {
		use := g.Holder.TryBegin(ready)
		if use != nil && g.Holder.Grants()+g.moves.Load() == now {
			return Pass{Use: use, gate: g}, nil
		}
		use.End()
	}
	pass, found, err := g.enter(ctx, []Target{{Node: node, Intent: intent}}, false)
	if err != nil || pass.Use == nil {
		return pass, err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	// An appender that has the file alone remembers the right to write. When it loses that, its next
	// write passes the gate again, which notes that Vice will have to merge the file.
	ready = found.needs[0]
	if len(found.files) > 0 && !g.merged[found.files[0].Object.ID] {
		ready.Rights = delegation.Write
	}
	if g.writableAt == now {
		if g.writable == nil {
			g.writable = map[volume.Node]delegation.Scope{}
		}
		g.writable[node] = ready
	}
	return pass, nil
}
