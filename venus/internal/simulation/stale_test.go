package simulation

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// firstPage gives the changes up to a stamp as a page of their own, and then fails.
type firstPage struct {
	protocol.Service
	upTo uint64
}

func (f firstPage) Changes(ctx context.Context, id tree.ID, since, atLeast uint64) (protocol.Changes, error) {
	if since >= f.upTo {
		return protocol.Changes{}, errLinkDown
	}
	page, err := f.Service.Changes(ctx, id, since, atLeast)
	page.Stamp, page.Objects = f.upTo, slices.DeleteFunc(page.Objects, func(o tree.Object) bool { return o.Stamp > f.upTo })
	return page, err
}

// In each history a node comes to have a directory's newest version, but not its newest entry.
func TestValidationListsADirectoryThatIsAheadOfItsEntries(t *testing.T) {
	for name, history := range map[string]func(writer, away *node){
		"another directory's listing has brought it": func(writer, away *node) {
			writer.run("mkdir e")
			writer.sync()
			check(writer.world.t, away.refresh())
			writer.run("write d/new; rename d e/d; remove old")
			writer.sync()
			writer.world.trimHistory(writer.ID())
			away.run("mkdir e/x")
		},
		"the entry was on a later page": func(writer, away *node) {
			writer.run("write d/new")
			writer.sync()
			page := firstPage{writer.world.vice, writer.Follower.Stamp()}
			writer.run("write d/new; remove old")
			writer.sync()
			if err := away.Follower.Refresh(ctx, page, 0); !errors.Is(err, errLinkDown) {
				writer.world.t.Fatalf("the second page gives %v", err)
			}
			writer.world.trimHistory(writer.ID())
		},
	} {
		t.Run(name, func(t *testing.T) {
			once(t, func(t *rapid.T) {
				_, writer, away := twoNodes(t)
				writer.run("mkdir d; write old") // only a removal makes Vice forget
				converge(t, writer, away)
				history(writer, away)
				converge(t, writer, away)
			})
		})
	}
}

// meddling runs a function between Vice's answer to a call and its arrival.
type meddling struct {
	protocol.Service
	list, validate func()
}

func (m meddling) List(ctx context.Context, id, object tree.ID, atLeast uint64) (protocol.Listing, error) {
	if m.list != nil {
		defer m.list()
	}
	return m.Service.List(ctx, id, object, atLeast)
}

func (m meddling) Validate(ctx context.Context, id tree.ID, versions []protocol.Version, atLeast uint64) (protocol.Listing, error) {
	if m.validate != nil {
		defer m.validate()
	}
	return m.Service.Validate(ctx, id, versions, atLeast)
}

// detour is a node's uplink, with another Vice at its end.
type detour struct {
	*node
	vice protocol.Service
}

func (d *detour) Do(ctx context.Context, call func(context.Context, protocol.Service) error) error {
	return call(ctx, d.vice)
}

func TestValidationDoesNotVouchForAListingThatArrivesMeanwhile(t *testing.T) {
	once(t, func(t *rapid.T) {
		w, writer, away := twoNodes(t)
		uplink := &detour{away, w.vice}
		away.config.Uplink = uplink
		away.restart(false)
		writer.run("mkdir d; write d/f; write old")
		writer.sync()
		away.sync() // it knows of d, and has not listed it
		writer.run("remove old")
		writer.sync()
		w.trimHistory(writer.ID())

		var miss sync.WaitGroup
		answered, released := make(chan struct{}), make(chan struct{})
		uplink.vice = meddling{Service: w.vice, list: func() { close(answered); <-released }}
		miss.Go(func() { _, _ = away.resolve("d/f") })
		<-answered
		uplink.vice = w.vice
		writer.run("write d/f")
		writer.sync()
		check(t, away.Follower.Refresh(ctx, meddling{Service: w.vice, validate: sync.OnceFunc(func() {
			installed := away.Follower.RemoteChanged.Next()
			close(released)
			<-installed
		})}, 0))
		miss.Wait()
		converge(t, writer, away)
	})
}

func TestFileCallbacksCoverARemovedDirectoryThatIsStillInUse(t *testing.T) {
	once(t, func(t *rapid.T) {
		w := newWorld(t)
		state, err := w.vice.CreateVolume(ctx, "v", protocol.Settings{Coherence: protocol.FileCallbacks})
		check(t, err)
		remover, reviver, user := w.newNode("remover", state), w.newNode("reviver", state), w.newNode("user", state)
		remover.run("mkdir d")
		converge(t, remover, reviver, user)
		user.run("write d/unsent")
		remover.run("mkdir far; mkdir far/away; rename d far/away/d")
		converge(t, remover, reviver)
		remover.run("remove far/away/d")
		remover.sync()
		check(t, user.refresh())
		callbacks, err := user.Follower.Subscribe()
		if check(t, err); callbacks.Kind != coherence.FileCallbacks {
			t.Fatalf("the node asks for %s", callbacks.Kind)
		}
		reviver.run("write far/away/d/f")
		reviver.sync()
		watching, stop := context.WithCancel(ctx)
		_ = w.vice.WatchFiles(watching, state.ID, callbacks.Since, callbacks.Objects, func(b protocol.Break) { // until it is stopped
			check(t, user.Follower.Hear(b))
			stop()
		})
		converge(t, user, reviver, remover)
	})
}

// lender is a node as a neighbour that has listings, and no chunks.
type lender struct{ *node }

func (lender) Before(vice content.Source) content.Source { return vice }

func (lender) Without(context.Context, func(context.Context, protocol.Service) error) error {
	return errLinkDown
}

func (l lender) List(_ context.Context, dir tree.ID) (protocol.Listing, error) {
	listing, _, err := l.Follower.Lend(dir)
	return listing, err
}

func TestListingThatIsBorrowedDuringConfirmationIsConfirmedToo(t *testing.T) {
	once(t, func(t *rapid.T) {
		w, writer, behind := twoNodes(t)
		writer.run("mkdir d; mkdir d/e")
		converge(t, writer, behind)
		writer.run("write d/e/new")
		writer.sync()
		borrower := w.newNode("borrower", writer.Follower.State())
		borrower.config.Neighbours = lender{behind}
		borrower.restart(false)
		borrower.online = false
		_, err := borrower.resolve("d/e")
		check(t, err)
		check(t, borrower.Follower.Confirm(ctx, meddling{Service: w.vice, list: func() { _, _ = borrower.resolve("d/e/new") }}))
		converge(t, writer, borrower)
	})
}
