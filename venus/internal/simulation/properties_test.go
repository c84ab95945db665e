package simulation

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// scratch holds the blobs: in memory if possible, for speed.
var scratch string

func TestMain(m *testing.M) {
	// The same histories run every time, unless flags ask for others.
	for name, value := range map[string]string{"rapid.checks": "1000", "rapid.seed": "1", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	debug.SetGCPercent(800) // little survives a history
	syscall.Umask(0o022)
	var err error
	if scratch, err = os.MkdirTemp("/dev/shm", "simulation-"); err != nil || unix.Setxattr(scratch, string(noteAttribute), nil, 0) != nil {
		_ = os.Remove(scratch)
		if scratch, err = os.MkdirTemp("", "simulation-"); err != nil {
			panic(err)
		}
	}
	defer os.RemoveAll(scratch)
	m.Run()
}

// once runs a history that leaves nothing to chance.
func once(t *testing.T, history func(*rapid.T)) {
	t.Parallel()
	rapid.MakeFuzz(history)(t, make([]byte, 1024))
}

// repeat runs step up to limit times, in a way that shrinks well.
func repeat(t *rapid.T, limit int, step func()) {
	for range rapid.IntRange(0, limit).Draw(t, "steps") {
		step()
	}
}

// populate has one node make a tree, and the nodes cache some of it.
func populate(t *rapid.T, nodes ...*node) {
	repeat(t, 8, func() { nodes[0].do(drawOp(t, nodes[0])) })
	for _, n := range nodes {
		if n.sync(); rapid.IntRange(0, 3).Draw(t, "forgetful") < 3 {
			n.picture()
		}
	}
}

// converge syncs the nodes, checks that they agree, and returns their tree.
func converge(t *rapid.T, nodes ...*node) (agreed picture, versions map[int64]bool) {
	for _, n := range nodes {
		n.sync()
	}
	for i, n := range nodes {
		n.sync()
		p, found := n.picture()
		if diff := cmp.Diff(agreed, p); i > 0 && diff != "" {
			t.Fatalf("%s and %s differ:\n%s", nodes[0].name, n.name, diff)
		}
		agreed, versions = p, found
		if status, err := n.Status(); err != nil || status.PendingBytes != 0 {
			t.Fatalf("%s has nothing to send, and the status %+v, %v", n.name, status, err)
		}
	}
	return agreed, versions
}

func TestNodesConvergeAndLoseNothing(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(t)
		state := w.newVolume("v")
		nodes := make([]*node, rapid.IntRange(2, 4).Draw(t, "nodes"))
		for i := range nodes {
			nodes[i] = w.newNode(fmt.Sprint("n", i), state)
		}
		populate(t, nodes...)
		work := func(n *node) {
			if rapid.IntRange(0, 5).Draw(t, "handles") == 5 {
				n.useHandles()
			} else {
				n.do(drawOp(t, n))
			}
		}
		shown := shownTimes{}
		pick := func() *node { return nodes[rapid.IntRange(0, len(nodes)-1).Draw(t, "node")] }
		t.Repeat(map[string]func(*rapid.T){
			"":          func(*rapid.T) { shown.check(nodes) },
			"work":      func(*rapid.T) { work(pick()) },
			"more work": func(*rapid.T) { work(pick()) },
			"event": func(*rapid.T) {
				n := pick()
				n.event(func() {
					other := pick()
					if work(other); other != n {
						_ = other.round() // it may be offline
					}
				})
			},
		})
		tree, reachable := converge(t, rapid.Permutation(nodes).Draw(t, "order")...)
		shown.check(nodes)
		for version, live := range w.versions.live {
			if live && !reachable[version] {
				t.Fatalf("version %d is lost, though nobody who saw it replaced or removed it; the tree is %v", version, tree)
			}
		}
	})
}

func TestOneWriterEndsAsALocalDirectoryWould(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(t)
		state := w.newVolume("v")
		writer, reader := w.newNode("writer", state), w.newNode("reader", state)
		local := localDir(filepath.Join(w.dir, "local"))
		check(t, os.Mkdir(string(local), 0o755))
		work := func() {
			o := drawOp(t, writer)
			if o.verb == "read" {
				return // which can fail offline
			}
			if worked, err := writer.do(o), local.try(o); worked != (err == nil) {
				t.Fatalf("%s: a local directory says %v", o, err)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"work":      func(*rapid.T) { work() },
			"more work": func(*rapid.T) { work() },
			"event":     func(*rapid.T) { writer.event(work) },
			"watch":     func(*rapid.T) { reader.event(work) },
		})
		tree, _ := converge(t, writer, reader)
		if diff := cmp.Diff(local.picture(t), tree); diff != "" {
			t.Fatalf("a local directory and the volume differ:\n%s", diff)
		}
		if conflicts := w.conflicts(state.ID); len(conflicts) > 0 {
			t.Fatalf("a node is in conflict with itself: %+v", conflicts)
		}
	})
}

// replay sends a volume the batches that another has got.
func (w *world) replay(from, to protocol.Volume, batches []protocol.Batch) (accepted bool) {
	before := len(w.conflicts(to.ID))
	accepted = true
	for _, batch := range batches {
		for _, r := range batch.Records {
			reader, err := content.Open(ctx, w.vice.Chunks(from.ID), r.Content)
			check(w.t, err)
			_, err = content.Save(ctx, w.vice.Chunks(to.ID), reader, r.Content.Size)
			check(w.t, err)
		}
		outcome, err := w.vice.Reintegrate(ctx, to.ID, batch)
		check(w.t, err)
		accepted = accepted && len(outcome.Redirects)+len(outcome.Refusals) == 0 && len(w.conflicts(to.ID)) == before
	}
	return accepted
}

// recreatesChangedFile reports whether a node has removed a file whose attributes a rival has set,
// and put another in its place. In one batch that is a save, which keeps the rival's attributes.
func recreatesChangedFile(batches, rivals []protocol.Batch) bool {
	isSet, isFreed := map[tree.ID]bool{}, map[tree.Link]bool{}
	for _, batch := range rivals {
		for _, r := range batch.Records {
			isSet[r.Object] = isSet[r.Object] || r.Op == tree.OpSet
		}
	}
	for _, batch := range batches {
		for _, r := range batch.Records {
			if isFreed[r.To] {
				return true
			}
			if isSet[r.Object] && r.From != (tree.Link{}) {
				isFreed[r.From] = true
			}
		}
	}
	return false
}

// A log without cancellations comes from a node that sends each change at once,
// to a volume of its own. Its batches are then replayed after the rival's.
func TestCancellingChangesNoAcceptedOutcome(t *testing.T) {
	t.Parallel()
	compared := 0
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(t)
		shared, private, replayed := w.newVolume("shared"), w.newVolume("private"), w.newVolume("replayed")
		rival := w.newNode("rival", shared)
		populate(t, rival)
		w.replay(shared, private, rival.sent)
		lazy, eager := w.newNode("lazy", shared), w.newNode("eager", private)
		lazy.picture()
		eager.picture()
		lazy.online = false

		known := len(rival.sent)
		repeat(t, 4, func() { rival.do(drawOp(t, rival)) })
		rival.sync()
		repeat(t, 16, func() {
			o := drawOp(t, lazy)
			lazy.do(o)
			eager.do(o)
			eager.sync()
		})
		if w.replay(shared, replayed, rival.sent); !w.replay(private, replayed, eager.sent) {
			return
		}
		cancelled, _ := converge(t, lazy)
		// Between two batches a node learns of the rival, as the eager one never does. If a
		// database's log has become another file by then, it rightly keeps its own apart.
		if len(lazy.sent) > 1 && slices.ContainsFunc(w.conflicts(shared.ID), func(c protocol.Conflict) bool { return c.Database }) {
			return
		}
		if recreatesChangedFile(lazy.sent, rival.sent[known:]) {
			return
		}
		compared++
		uncancelled, _ := w.newNode("judge", replayed).picture()
		if diff := cmp.Diff(uncancelled, cancelled); diff != "" || len(w.conflicts(shared.ID)) > 0 {
			t.Fatalf("cancelling has changed the outcome:\n%s%+v", diff, w.conflicts(shared.ID))
		}
	})
	if compared == 0 {
		t.Error("no uncancelled log was accepted, so nothing was compared")
	}
}
