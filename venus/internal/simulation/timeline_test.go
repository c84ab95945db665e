package simulation

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/tree"
)

// This file is the oracle of the power-cut rule. It knows what a program has done, and
// nothing of logs, epochs or blobs.

// traits are all of an object but its names and bytes.
type traits struct {
	kind         tree.Kind
	mode         uint32
	target, note string
}

func (t traits) String() string {
	return fmt.Sprintf("%s %o %q, note %q", t.kind, t.mode, t.target, t.note)
}

// inode is an object, with all the contents that it has had.
type inode struct {
	traits
	versions [][]byte
	// owed is the last version that was synced or closed, and arrived the last that Vice has shown.
	owed, arrived int
	// isDraft is set while a new file, or a rewrite, is open and unsynced. isNew says which.
	isDraft, isNew bool
	// hasFailed is set while the last write to a draft has failed, so that it may be undone.
	hasFailed bool
}

func (i *inode) data() []byte { return i.versions[len(i.versions)-1] }

// isOnlyEmptied reports whether a program has begun a rewrite, and has yet to write.
func (i *inode) isOnlyEmptied() bool { return i.isDraft && len(i.versions) > 1 && len(i.data()) == 0 }

// owe says that the file's bytes so far must survive.
func (i *inode) owe() {
	if !i.hasFailed {
		i.owed, i.isDraft, i.isNew = len(i.versions)-1, false, false
	}
}

// getName ends a draft, as a program that gives it another name has finished it.
func (i *inode) getName() {
	if i.isDraft && !i.isOnlyEmptied() {
		i.owe()
	}
}

// sighting is what a name of some tree shows.
type sighting struct {
	traits
	// firstName is the least name of the same object, and so tells which are hard links.
	firstName string
	data      []byte
}

// view is a tree, by path.
type view map[string]sighting

func (v view) String() (text string) {
	for _, name := range slices.Sorted(maps.Keys(v)) {
		text += fmt.Sprintf("\n\t%s: %v, first named %s, [%x]", name, v[name].traits, v[name].firstName, v[name].data)
	}
	return text + "\n"
}

// leeway is what a power cut may leave of one name.
type leeway struct {
	inode *inode
	traits
	firstName string
	// oldest and newest bound the versions.
	oldest, newest int
	mayBeAbsent    bool
}

// moment is the time between two system calls.
type moment struct {
	names map[string]leeway
	// isAtomic is set within an atomic step, and so other nodes must not see the moment.
	isAtomic bool
}

// allows reports whether v has the names of m, with contents that fit.
func (m moment) allows(v view, fits func(leeway, []byte) bool) bool {
	found := 0
	for name, want := range m.names {
		got, exists := v[name]
		if !exists && want.mayBeAbsent {
			continue
		}
		if got.traits != want.traits || got.firstName != want.firstName || !fits(want, got.data) {
			return false
		}
		found++
	}
	return found == len(v)
}

func (m moment) String() (text string) {
	for _, name := range slices.Sorted(maps.Keys(m.names)) {
		l := m.names[name]
		text += fmt.Sprintf("\n\t%s: %v, first named %s, may be absent: %v, one of", name, l.traits, l.firstName, l.mayBeAbsent)
		for _, data := range l.inode.versions[l.oldest : l.newest+1] {
			text += fmt.Sprintf(" [%x]", data)
		}
	}
	return text + "\n"
}

// find returns the first version that data may be, or -1. A file never goes back at Vice.
func (l leeway) find(data []byte) int {
	for i := max(l.oldest, l.inode.arrived); i <= l.newest; i++ {
		if bytes.Equal(l.inode.versions[i], data) {
			return i
		}
	}
	return -1
}

func isAVersion(l leeway, data []byte) bool { return l.find(data) >= 0 }

// isAMix reports whether data has all that was owed, and else only what was written later.
func isAMix(l leeway, data []byte) bool {
	versions := l.inode.versions[max(l.oldest, l.inode.arrived):]
	for i, b := range data {
		hasByte := func(v []byte) bool { return i < len(v) && v[i] == b || i >= len(v) && b == 0 }
		if !slices.ContainsFunc(versions, hasByte) {
			return false
		}
	}
	return slices.ContainsFunc(versions, func(v []byte) bool { return len(v) == len(data) })
}

// timeline is a tree, and all the moments that have led to it.
type timeline struct {
	names   map[string]*inode
	inodes  []*inode
	moments []moment
	// atVice is the earliest moment that Vice can be at, and durable the earliest that the disk can.
	atVice, durable int
	// isAtomic is set while `coda atomically` runs a command.
	isAtomic bool
}

func newTimeline() *timeline { return &timeline{names: map[string]*inode{}, moments: []moment{{}}} }

func (tl *timeline) add(name string, t traits) *inode {
	tl.names[name] = &inode{traits: t, versions: [][]byte{nil}}
	tl.inodes = append(tl.inodes, tl.names[name])
	return tl.names[name]
}

func (tl *timeline) rename(from, to string) {
	if tl.names[from] == tl.names[to] {
		return
	}
	for name, i := range maps.Clone(tl.names) {
		if name == from || strings.HasPrefix(name, from+"/") {
			delete(tl.names, name)
			tl.names[to+name[len(from):]] = i
		}
	}
}

func (tl *timeline) paths() []string { return slices.Sorted(maps.Keys(tl.names)) }

func (tl *timeline) now() moment {
	m, firstNames := moment{names: map[string]leeway{}, isAtomic: tl.isAtomic}, map[*inode]string{}
	for _, name := range tl.paths() {
		i := tl.names[name]
		if firstNames[i] == "" {
			firstNames[i] = name
		}
		m.names[name] = leeway{inode: i, traits: i.traits, firstName: firstNames[i], oldest: i.owed, newest: len(i.versions) - 1, mayBeAbsent: i.isNew}
	}
	return m
}

// record must follow each change.
func (tl *timeline) record() { tl.moments = append(tl.moments, tl.now()) }

// oweAll says that what programs have written to open files must survive too.
func (tl *timeline) oweAll() {
	for _, i := range tl.names {
		if !i.isOnlyEmptied() {
			i.owe()
		}
	}
	tl.record()
}

// secure says that all moments so far are on the disk.
func (tl *timeline) secure() { tl.durable = len(tl.moments) - 1 }

// size adds up the lengths that the files may have at Vice after a sync.
func (tl *timeline) size() (size int) {
	for name, l := range tl.now().names {
		if name != l.firstName {
			continue
		}
		length := len(l.inode.data())
		if l.inode.isOnlyEmptied() {
			length = len(slices.MaxFunc(l.inode.versions[l.oldest:], func(a, b []byte) int { return len(a) - len(b) }))
		}
		size += length
	}
	return size
}

// describe gives the first and the last of the moments that a tree was compared with.
func (tl *timeline) describe(earliest int) string {
	last := len(tl.moments) - 1
	return fmt.Sprintf("It fits no moment from %d:%sto %d:%s", earliest, tl.moments[earliest], last, tl.moments[last])
}

// checkOrdered checks that a power cut could have left v, no earlier than what Vice had before.
func (tl *timeline) checkOrdered(v view) error {
	later := slices.IndexFunc(tl.moments[tl.atVice:], func(m moment) bool { return !m.isAtomic && m.allows(v, isAVersion) })
	if later < 0 {
		return fmt.Errorf("no power cut could have left what Vice has:%s%s", v, tl.describe(tl.atVice))
	}
	tl.atVice += later
	for name, got := range v {
		// Zeros could be those of a later file of the same name.
		if l := tl.moments[tl.atVice].names[name]; slices.ContainsFunc(got.data, func(b byte) bool { return b != 0 }) {
			l.inode.arrived = l.find(got.data)
		}
	}
	return nil
}

// checkWhole checks that each file of v holds what some file has held.
func (tl *timeline) checkWhole(v view) error {
	for name, got := range v {
		hasHeld := func(i *inode) bool {
			return slices.ContainsFunc(i.versions, func(data []byte) bool { return bytes.Equal(data, got.data) })
		}
		if !slices.ContainsFunc(tl.inodes, hasHeld) {
			return fmt.Errorf("at Vice %s holds % x, which no file ever has", name, got.data)
		}
	}
	return nil
}

// checkLatest checks that v lacks nothing, except of the files that may have been undone.
func (tl *timeline) checkLatest(v view, mayBeUndone func(*inode) bool) error {
	m := tl.now()
	for name, l := range m.names {
		if !mayBeUndone(l.inode) {
			l.oldest, l.mayBeAbsent = l.newest, false
			m.names[name] = l
		}
	}
	if !m.allows(v, isAVersion) {
		return fmt.Errorf("changes are lost; it has:%sand should have:%s", v, m)
	}
	return nil
}

// rewind checks that a power cut could have left v at the writer, and forgets the moments that it has undone.
func (tl *timeline) rewind(v view) error {
	earliest := max(tl.durable, tl.atVice)
	for at := len(tl.moments) - 1; at >= earliest; at-- {
		if !tl.moments[at].allows(v, isAMix) {
			continue
		}
		tl.moments = tl.moments[:at+1]
		clear(tl.names)
		for name, l := range tl.moments[at].names {
			tl.names[name], l.inode.traits = l.inode, l.traits
		}
		return nil
	}
	return fmt.Errorf("the loss of power has taken what was safe; it has left:%s%s", v, tl.describe(earliest))
}

// adopt goes on from what v has of the chosen files, which have been closed.
func (tl *timeline) adopt(v view, isChosen func(*inode) bool) {
	chosen := maps.Clone(tl.names)
	maps.DeleteFunc(chosen, func(_ string, i *inode) bool { return !isChosen(i) })
	for name, i := range chosen {
		got, exists := v[name]
		if !exists {
			delete(tl.names, name)
			continue
		}
		if !bytes.Equal(got.data, i.data()) {
			i.versions = append(i.versions, got.data)
		}
		i.hasFailed = false
		i.owe()
	}
	tl.record()
}
