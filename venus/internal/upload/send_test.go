package upload_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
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
	// Nothing urges the sender, which must find the work by itself.
	for deadline := time.Now().Add(time.Minute); n.Pending() > 0; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%d records stay in the log", n.Pending())
		}
	}
	if done, err := h.progress(n.filesAtVice()); done != actions {
		t.Errorf("Vice has %d of %d actions: %v", done, actions, err)
	}
}
