package upload_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/upload"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

const refusal = "not now"

// refusing is a Vice that refuses every batch.
type refusing struct{ protocol.Service }

func (refusing) Reintegrate(_ context.Context, _ tree.ID, batch protocol.Batch) (outcome protocol.Outcome, err error) {
	for _, r := range batch.Records {
		outcome.Refusals = append(outcome.Refusals, protocol.Refusal{Record: r.ID, Reason: refusal})
	}
	return outcome, nil
}

// flaky is a Vice that loses some batches and some answers. It calls committed after each commit.
type flaky struct {
	protocol.Service
	calls     atomic.Int64
	committed func()
}

func (f *flaky) Reintegrate(ctx context.Context, id tree.ID, batch protocol.Batch) (protocol.Outcome, error) {
	call := f.calls.Add(1)
	if call%7 == 2 {
		return protocol.Outcome{}, errLinkDown
	}
	outcome, err := f.Service.Reintegrate(ctx, id, batch)
	if f.committed(); call%7 == 5 {
		return protocol.Outcome{}, errLinkDown
	}
	return outcome, err
}

// history is a program whose every action changes one file, so that the files show how far it has come.
type history struct {
	// names has the file of each action, which writes its own number there.
	names []string
}

func newHistory(actions int) history {
	var h history
	for i := range actions {
		if i > 20 && rand.N(10) == 0 { // this cancels a recent store, unless that is claimed
			h.names = append(h.names, h.names[i-1-rand.N(20)])
		} else {
			h.names = append(h.names, fmt.Sprint("f", i))
		}
	}
	return h
}

func (h history) perform(n *node, action int) {
	access := volume.Access{Write: true, Truncate: action%2 == 0}
	file := n.open(h.names[action], access)
	n.check(n.WriteAt(n.t.Context(), file, fmt.Appendf(nil, "%06d", action), 0))
	n.check(n.Release(file, access))
}

// progress returns the number of actions that give files, and fails if there is none.
func (h history) progress(files map[string]string) (actions int, err error) {
	for _, contents := range files {
		action, _ := strconv.Atoi(contents)
		actions = max(actions, action+1)
	}
	want := map[string]string{}
	for action, name := range h.names[:actions] {
		want[name] = fmt.Sprintf("%06d", action)
	}
	for name, contents := range want {
		if files[name] != contents {
			return 0, fmt.Errorf("after %d actions %s has %q, want %q", actions, name, files[name], contents)
		}
	}
	if len(files) != len(want) {
		return 0, fmt.Errorf("after %d actions there are %d files, want %d", actions, len(files), len(want))
	}
	return actions, nil
}

func TestLongLogArrivesInOrderWhileItGrowsAndTheLinkFails(t *testing.T) {
	const backlog, actions = 1000, 1600
	n, h := newNode(t, protocol.Settings{}), newHistory(actions)
	for action := range backlog {
		h.perform(n, action)
	}
	n.runSender(&flaky{Service: n.vice, committed: func() {
		if _, err := h.progress(n.filesAtVice()); err != nil {
			t.Errorf("at Vice: %v", err)
		}
	}})
	for action := backlog; action < actions; action++ {
		h.perform(n, action)
	}
	n.awaitEmptyLog()
	if done, err := h.progress(n.filesAtVice()); done != actions {
		t.Errorf("Vice has %d of %d actions: %v", done, actions, err)
	}
}

// awaitEmptyLog does not urge the sender, which must find the work by itself.
func (n *node) awaitEmptyLog() {
	for deadline := time.Now().Add(time.Minute); n.Pending() > 0; time.Sleep(10 * time.Millisecond) {
		n.Outbox.Tick(time.Now().Add(time.Hour))
		if time.Now().After(deadline) {
			report, _ := n.Outbox.Report(true)
			n.t.Fatalf("%d records stay in the log: %+v", n.Pending(), report.Epoch)
		}
	}
}

// moody is a Vice that refuses some batches.
type moody struct {
	protocol.Service
	// refused has the verdict on each batch, as one that is sent again must get the same.
	refused map[tree.ID]bool
}

func (m moody) Reintegrate(ctx context.Context, id tree.ID, batch protocol.Batch) (protocol.Outcome, error) {
	if _, isKnown := m.refused[batch.ID]; !isKnown {
		m.refused[batch.ID] = len(m.refused)%5 == 3
	}
	if m.refused[batch.ID] {
		return refusing{}.Reintegrate(ctx, id, batch)
	}
	return m.Service.Reintegrate(ctx, id, batch)
}

func TestStepsAndSavesArriveWholeThroughRefusalsAndChangesOfOrdering(t *testing.T) {
	n, want := newNode(t, independent), map[string]string{}
	n.runSender(&flaky{Service: moody{n.vice, map[tree.ID]bool{}}, committed: func() {
		files := n.filesAtVice()
		for name, contents := range files {
			if contents == "" || name[0] == '.' {
				t.Errorf("Vice has %q with %d bytes", name, len(contents))
			}
		}
		if !strings.HasPrefix(files["data"], files["index"]) || (files["data"] == "") != (files["index"] == "") {
			t.Error("Vice has a part of a step")
		}
	}})
	save := func(name, contents string) {
		n.save(name, contents)
		want[name] = contents
	}
	for round := range 600 {
		switch name := fmt.Sprint("f", rand.N(40)); rand.N(20) {
		case 0:
			save(name, noise(large))
		case 1:
			data := noise(large)
			n.beginStep()
			save("index", data[:8])
			save("data", data)
			n.endStep()
		case 2:
			save(name, "doomed")
			n.remove(name)
			delete(want, name)
		default:
			save(name, noise(8))
		}
		if round%50 == 0 {
			ordering := []protocol.Ordering{protocol.Independent, protocol.Independent, protocol.Ordered}[round/50%3]
			_, err := n.vice.UpdateVolume(t.Context(), "test", protocol.Settings{Ordering: ordering})
			n.check(err)
		}
		n.Outbox.Tick(time.Now().Add(time.Hour))
		n.Urge()
	}
	n.awaitEmptyLog()
	if files := n.filesAtVice(); !maps.Equal(files, want) {
		t.Errorf("Vice has %d files, which differ from the node's %d", len(files), len(want))
	}
}

func TestLongLogFollowsADirectoryThatIsMerged(t *testing.T) {
	const files = 900
	n := newNode(t, protocol.Settings{})
	other := n.newNeighbour()
	theirs, err := other.Make(t.Context(), top, "dir", tree.Dir, tree.Traits{Mode: 0o755})
	n.check(err)
	ours, err := n.Make(t.Context(), top, "dir", tree.Dir, tree.Traits{Mode: 0o755})
	n.check(err)
	other.drain(nil)
	for i := range files {
		n.write("tmp", "contents")
		n.check(n.Rename(t.Context(), top, "tmp", ours.Node, fmt.Sprint(i), 0))
	}
	n.runSender(&flaky{Service: n.vice, committed: func() {}})
	n.awaitEmptyLog()

	n.check(other.Follower.Refresh(t.Context(), n.vice, 0))
	for i := range files {
		_, err := other.Lookup(t.Context(), theirs.Node, fmt.Sprint(i))
		n.check(err)
	}
	if state, _ := other.Room(); state.Conflicts > 0 {
		t.Errorf("there are %d conflicts", state.Conflicts)
	}
}

func TestFullVolumeTakesWhatFitsAndTheRestOnceThereIsRoom(t *testing.T) {
	for _, ordering := range []protocol.Ordering{protocol.Ordered, protocol.Independent} {
		t.Run(string(ordering), func(t *testing.T) {
			const fitting, files = 5, 12
			n := newNode(t, protocol.Settings{Ordering: ordering, Capacity: fitting * large})
			for i := range files {
				n.write(fmt.Sprint(i), noise(large))
			}
			n.runSender(n.vice)
			err := n.Outbox.AwaitCommit(t.Context(), time.Minute, func(*cache.Cache) bool { return true })
			if arrived := len(n.filesAtVice()); !errors.Is(err, upload.ErrHeldBack) || arrived != fitting {
				t.Fatalf("sending has ended with %d files at Vice: %v", arrived, err)
			}
			for i := range files - fitting {
				n.remove(fmt.Sprint(i))
			}
			n.awaitEmptyLog()
		})
	}
}

// outdated is a Vice that takes no batch until it is upgraded.
type outdated struct {
	protocol.Service
	isUpgraded atomic.Bool
}

func (o *outdated) Reintegrate(ctx context.Context, id tree.ID, batch protocol.Batch) (protocol.Outcome, error) {
	if !o.isUpgraded.Load() {
		return protocol.Outcome{}, protocol.Errorf(protocol.ErrTooOld, "the server is from last year")
	}
	return o.Service.Reintegrate(ctx, id, batch)
}

// The sender must not fail, since that would take the connection from readers too.
func TestLogWaitsForAnOldServerAndSaysWhy(t *testing.T) {
	n := newNode(t, protocol.Settings{})
	vice := &outdated{Service: n.vice}
	n.write("f", "contents")
	n.runSender(vice)
	err := n.Outbox.AwaitCommit(t.Context(), time.Minute, func(*cache.Cache) bool { return true })
	if !errors.Is(err, upload.ErrHeldBack) {
		t.Fatalf("the wait for a commit has ended with %v", err)
	}
	report, err := n.Outbox.Report(true)
	n.check(err)
	if !strings.Contains(report.Epoch.WaitsFor, "from last year") {
		t.Errorf("the epoch waits for %s", report.Epoch.WaitsFor)
	}

	vice.isUpgraded.Store(true)
	n.awaitEmptyLog()
	if files := n.filesAtVice(); files["f"] != "contents" {
		t.Errorf("Vice has %q", files)
	}
}
