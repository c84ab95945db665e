package simulation

import (
	"bytes"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

type objectMap map[tree.ID]tree.Object

func (m objectMap) Object(id tree.ID) tree.Object { return m[id] }

// checkServer checks that a volume's tree is sound, and that each file holds a
// version that was whole. It runs after every batch.
func (w *world) checkServer(id tree.ID) {
	t := w.t
	all, err := w.vice.Changes(ctx, id, 0, 0)
	check(t, err)
	objects := objectMap{}
	for _, o := range all.Objects {
		if check(t, o.Validate()); o.Exists() {
			objects[o.ID] = o
		}
	}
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
			if o.Kind != tree.File {
				continue
			}
			data, err := content.ReadAll(ctx, w.vice.Chunks(id), o.Content)
			if check(t, err); len(data) <= len(halfWritten) || !bytes.Equal(data, bytesOf(o.Content.Size)) {
				t.Fatalf("at Vice %s holds %q, which is no whole version", at, data)
			}
		}
		size += o.Content.Size
	}
	for _, o := range objects {
		if o.Subdirs != subdirs[o.ID] {
			t.Fatalf("at Vice a directory with %d subdirectories has the link count %d", subdirs[o.ID], o.LinkCount())
		}
	}
	if all.Volume.Bytes != size || all.Volume.Objects != int64(len(objects)) {
		t.Fatalf("Vice counts %d bytes in %d objects, and has %d in %d", all.Volume.Bytes, all.Volume.Objects, size, len(objects))
	}
	w.checkConflicts(all.Volume, objects)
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
