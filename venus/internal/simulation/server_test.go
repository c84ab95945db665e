package simulation

import (
	"bytes"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/testdata/vicetest"
)

type objectMap map[tree.ID]tree.Object

func (m objectMap) Object(id tree.ID) tree.Object { return m[id] }

// objectsOf returns the objects that a volume's directories or its history have.
func (w *world) objectsOf(id tree.ID) (objectMap, protocol.Volume) {
	all, err := w.vice.Changes(ctx, id, w.horizon, 0)
	check(w.t, err)
	objects := objectMap{}
	for dirs := []tree.ID{tree.Root}; w.horizon > 0 && len(dirs) > 0; dirs = dirs[1:] {
		listing, err := w.vice.List(ctx, id, dirs[0], 0)
		check(w.t, err)
		all.Objects = append(all.Objects, listing.Objects...)
		for _, o := range listing.Objects[1:] {
			if o.Kind == tree.Dir {
				dirs = append(dirs, o.ID)
			}
		}
	}
	for _, o := range all.Objects {
		if check(w.t, o.Validate()); o.Exists() {
			objects[o.ID] = o
		}
	}
	return objects, all.Volume
}

// trimHistory has Vice forget what it may, so that nodes must validate instead.
func (w *world) trimHistory(id tree.ID) {
	check(w.t, vicetest.ForgetHistory(ctx, w.vice))
	_, state := w.objectsOf(id)
	w.horizon = state.Horizon
}

// checkServer checks that a volume's tree is sound, and its files too. It runs after every batch.
func (w *world) checkServer(id tree.ID) {
	t := w.t
	objects, state := w.objectsOf(id)
	var (
		size    int64
		taken   = map[tree.Link]bool{}
		subdirs = map[tree.ID]uint32{}
	)
	for _, o := range objects {
		for _, link := range o.Links {
			at := tree.Path(objects, link)
			if taken[link] || objects[link.Dir].Kind != tree.Dir || bytes.HasPrefix([]byte(at), []byte("…")) {
				t.Fatalf("at Vice %s is taken twice, orphaned or in a cycle", at)
			}
			if taken[link] = true; o.Kind == tree.Dir {
				subdirs[link.Dir]++
			}
		}
		size += o.Content.Size
	}
	for _, o := range objects {
		if o.Subdirs != subdirs[o.ID] {
			t.Fatalf("at Vice a directory with %d subdirectories has the link count %d", subdirs[o.ID], o.LinkCount())
		}
	}
	if state.Bytes != size || state.Objects != int64(len(objects)) {
		t.Fatalf("Vice counts %d bytes in %d objects, and has %d in %d", state.Bytes, state.Objects, size, len(objects))
	}
	if capacity := state.Settings.Capacity; capacity > 0 && size > capacity {
		t.Fatalf("Vice has %d bytes in a volume of %d", size, capacity)
	}
	w.checkFiles(id, objects)
	w.checkConflicts(state, objects)
}

// checkVersions checks that each file holds a version that was whole.
func (w *world) checkVersions(id tree.ID, objects objectMap) {
	for _, o := range objects {
		if o.Kind != tree.File {
			continue
		}
		data, err := content.ReadAll(ctx, w.vice.Chunks(id), o.Content)
		if check(w.t, err); len(data) <= len(halfWritten) || !bytes.Equal(data, bytesOf(o.Content.Size)) {
			w.t.Fatalf("at Vice %s holds %q, which is no whole version", tree.Path(objects, o.Links[0]), data)
		}
	}
}

func (w *world) checkConflicts(state protocol.Volume, objects objectMap) {
	var open int64
	for _, c := range w.conflicts(state.ID) {
		if c.State == protocol.Open {
			open++
		}
		if c.HasKeptCopy() && !objects[c.ID].HasLink(c.KeptName) {
			w.t.Fatalf("the conflict at %s has lost its kept copy %s", c.Path, c.KeptPath)
		}
	}
	if open != state.Conflicts {
		w.t.Fatalf("Vice counts %d conflicts and has %d", state.Conflicts, open)
	}
}

func (w *world) conflicts(id tree.ID) []protocol.Conflict {
	all, err := w.vice.Conflicts(ctx, id)
	check(w.t, err)
	return all
}
