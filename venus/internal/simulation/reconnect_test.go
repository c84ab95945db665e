package simulation

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/reintegrator"
)

// tap notes the calls that concern the cache, with the number of objects in their answers.
type tap struct {
	protocol.Service
	mu    sync.Mutex
	calls []string
}

func (t *tap) note(call string, objects int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.calls = append(t.calls, fmt.Sprint(call, ":", objects))
}

func (t *tap) Watch(ctx context.Context, id tree.ID, changed func(protocol.Volume)) error {
	t.note("Watch", 0)
	return t.Service.Watch(ctx, id, changed)
}

func (t *tap) Changes(ctx context.Context, id tree.ID, since, atLeast uint64) (protocol.Changes, error) {
	page, err := t.Service.Changes(ctx, id, since, atLeast)
	t.note("Changes", len(page.Objects))
	return page, err
}

func (t *tap) Validate(ctx context.Context, id tree.ID, versions []protocol.Version, atLeast uint64) (protocol.Listing, error) {
	changed, err := t.Service.Validate(ctx, id, versions, atLeast)
	t.note("Validate", len(changed.Objects))
	return changed, err
}

func (t *tap) List(ctx context.Context, id, object tree.ID, atLeast uint64) (protocol.Listing, error) {
	listing, err := t.Service.List(ctx, id, object, atLeast)
	t.note("List", len(listing.Objects))
	return listing, err
}

// reconnect returns the calls that a node makes until it trusts its cache.
func (n *node) reconnect() string {
	calls := &tap{Service: n.world.vice}
	ctx, stop := context.WithCancel(ctx)
	_ = reintegrator.Run(ctx, n.Volume, calls, stop) // which says that it was stopped
	if n.Follower.Belief().IsValid() {
		n.world.t.Fatalf("%s trusts its cache without a connection", n.name)
	}
	return strings.Join(calls.calls, " ")
}

func TestReconnectionCostsWhatChanged(t *testing.T) {
	once(t, func(t *rapid.T) {
		w := newWorld(t)
		state := w.newVolume("v")
		writer, away := w.newNode("writer", state), w.newNode("away", state)
		check(t, writer.make("d", tree.Dir, tree.Traits{}))
		for i := range 30 {
			check(t, writer.write(fmt.Sprint(i), w.versions.next()))
		}
		check(t, writer.write("d/old", w.versions.next()))
		converge(t, writer, away)
		want := func(calls string) {
			if writer.sync(); away.reconnect() != calls {
				t.Fatalf("reconnecting did not take %s", calls)
			}
			cached, _ := away.walkCached()
			if all, _ := writer.walk(); len(cached) != len(all) {
				t.Fatalf("after %s the node has %v", calls, cached)
			}
		}
		want("Watch:0")

		check(t, writer.write("0", w.versions.next()))
		check(t, writer.write("1", w.versions.next()))
		want("Watch:0 Changes:2")

		// Beyond Vice's history, one call checks all, and only the changed directory is listed.
		check(t, writer.write("2", w.versions.next()))
		check(t, writer.remove("d/old"))
		check(t, writer.write("d/new", w.versions.next()))
		writer.sync()
		w.trimHistory(state.ID)
		want("Watch:0 Changes:0 Validate:3 List:2")
		converge(t, writer, away)
	})
}

func TestValidationGoesOnOverALinkThatFailsAfterEachCall(t *testing.T) {
	once(t, func(t *rapid.T) {
		away, writer, _ := keptPair(t)
		writer.run("mkdir a; mkdir b; mkdir c; write a/old; write b/old; write c/old")
		converge(t, writer, away)
		writer.run("remove a/old; remove b/old; remove c/old")
		writer.sync()
		writer.world.trimHistory(writer.ID())
		for connections := 1; ; connections++ {
			hazards := 0
			away.during = func() error {
				if hazards++; hazards > 4 { // the question about changes, and one more call
					return errLinkDown
				}
				return nil
			}
			if away.refresh() == nil {
				break
			} else if connections == 10 {
				t.Fatalf("the node never catches up")
			}
		}
		away.during = nil
		converge(t, writer, away)
	})
}
