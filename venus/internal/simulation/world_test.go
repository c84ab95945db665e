package simulation

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/space"
	"github.com/kubecoda/kubecoda/venus/internal/upload"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
	"github.com/kubecoda/kubecoda/vice/testdata/vicetest"
)

var ctx = context.Background()

func check(t *rapid.T, err error) {
	if err != nil {
		t.Helper()
		t.Fatalf("%v", err)
	}
}

// world is one history's server and nodes.
type world struct {
	t        *rapid.T
	dir      string
	vice     protocol.Service
	sessions byte
	horizon  uint64
	versions *versions
	verbs    *rapid.Generator[string]
	// settings are those of the volumes.
	settings protocol.Settings
	// checkFiles judges what Vice has after each commit.
	checkFiles func(volume tree.ID, objects objectMap)
}

func newWorld(t *rapid.T) *world {
	dir, err := os.MkdirTemp(scratch, "")
	check(t, err)
	t.Cleanup(func() { check(t, os.RemoveAll(dir)) })
	w := &world{t: t, dir: dir, vice: vicetest.New(openStore(t), time.Now), versions: newVersions(), verbs: rapid.SampledFrom(mixes.Draw(t, "mix"))}
	w.settings.Ordering = orderings.Draw(t, "ordering")
	w.checkFiles = w.checkVersions
	return w
}

var orderings = rapid.SampledFrom([]protocol.Ordering{protocol.Ordered, protocol.Ordered, protocol.Independent})

func openStore(t *rapid.T) *kv.DB {
	db, err := kv.OpenMemory()
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	return db
}

func (w *world) newVolume(name string) protocol.Volume {
	state, err := w.vice.CreateVolume(ctx, name, w.settings)
	check(w.t, err)
	return state
}

// node is a Venus with one volume. It is also its own uplink.
type node struct {
	*volume.Volume
	world  *world
	name   string
	config volume.Config
	online bool
	// refreshing is set while during runs within a refresh.
	refreshing bool
	// during runs before and after each call to Vice, and fails it by returning an error.
	during func() error
	// takingDuring keeps calls that are under way together from both running during.
	takingDuring sync.Mutex
	// beforeFetch runs before each call for chunks, and fails it likewise.
	beforeFetch func() error
	// rate is what the node believes that its link carries, or 0.
	rate int64
	// epochs are those that the round under way has cut.
	epochs []*upload.Epoch
	// sent collects the batches that Vice has got, and outcomes its answers.
	sent       []protocol.Batch
	outcomes   []protocol.Outcome
	handles    []*handle
	complaints complaints
}

// complaints are the warnings and errors that a node has logged. There must be none.
type complaints struct {
	strings.Builder
	// excused matches those that the history has given cause for.
	excused atomic.Pointer[regexp.Regexp]
}

func (c *complaints) Write(line []byte) (int, error) {
	if excused := c.excused.Load(); excused != nil && excused.Match(line) {
		return len(line), nil
	}
	return c.Builder.Write(line)
}

func (w *world) newNode(name string, state protocol.Volume) *node {
	return w.newNodeWith(name, state, func(config *volume.Config) { config.DB = openStore(w.t) })
}

// newNodeWith has equip give the node its store, and whatever else it is to have.
func (w *world) newNodeWith(name string, state protocol.Volume, equip func(*volume.Config)) *node {
	n := &node{world: w, name: name, online: true}
	// Clocks are decades apart, and some run backwards.
	now, step := rapid.SampledFrom([]int64{1e18, 1.8e18, 4.1e18}).Draw(w.t, "clock"), rapid.SampledFrom([]int64{1, -1}).Draw(w.t, "direction")
	n.config = volume.Config{
		ID: state.ID, Node: name, Uplink: n,
		Logger: slog.New(slog.NewTextHandler(&n.complaints, &slog.HandlerOptions{Level: slog.LevelWarn})),
		Blobs:  blob.Dir(filepath.Join(w.dir, name+state.Name)), Space: space.New(w.dir, 1<<30),
		Clock: func() int64 { now += step; return now },
	}
	equip(&n.config)
	root, err := w.vice.List(ctx, state.ID, tree.Root, 0)
	check(w.t, err)
	check(w.t, volume.Init(n.config.DB, state, root))
	n.start()
	w.t.Cleanup(func() { check(w.t, n.Close()) })
	return n
}

func (n *node) start() {
	n.world.sessions++
	n.config.Mint = tree.MintOf(tree.Session{n.world.sessions * 37, n.world.sessions})
	var err error
	n.Volume, err = volume.Open(n.config)
	check(n.world.t, err)
}

// restart starts a new Venus on what the old one has left: after a crash,
// without the old one's help.
func (n *node) restart(crash bool) {
	for _, h := range n.handles {
		if h.isLoneRewrite && h.making != 0 && rapid.Bool().Draw(n.world.t, "dies halfway") {
			continue
		}
		h.finish()
		check(n.world.t, n.Flush(ctx, h.node)) // its program closes it, and the release is lost
	}
	n.handles = nil
	if crash {
		n.Abort()
	} else {
		check(n.world.t, n.Close())
	}
	n.start()
}

var errLinkDown = protocol.Errorf(protocol.ErrUnavailable, "the link is down")

func (n *node) IsConnected() bool { return n.online }
func (n *node) IsLate() bool      { return false }

func (n *node) Do(ctx context.Context, call func(context.Context, protocol.Service) error) error {
	if !n.online || n.refreshing {
		return errLinkDown
	}
	return n.unlessForked(ctx, call)
}

// send takes the next epochs to Vice.
func (n *node) send(ctx context.Context, vice protocol.Service) error {
	if frozen := n.Outbox.Frozen(); frozen != nil {
		return n.commit(ctx, vice, frozen)
	}
	defer func() { n.epochs = nil }()
	err := n.cut()
	for i := 0; err == nil && i < len(n.epochs); i++ {
		if err = n.Outbox.Upload(ctx, vice, n.epochs[i]); err == nil {
			err = n.commit(ctx, vice, n.epochs[i])
		}
	}
	return err
}

// cut adds the next epochs to those that the round is sending.
func (n *node) cut() error {
	epochs, err := n.Outbox.Cut(ctx)
	n.epochs = append(n.epochs, epochs...)
	return err
}

func (n *node) commit(ctx context.Context, vice protocol.Service, e *upload.Epoch) error {
	uncached, err := n.Outbox.Commit(ctx, vice, e)
	for _, id := range uncached {
		_ = n.Fetcher.Fetch(ctx, id) // the link may have failed
	}
	return err
}

// round runs a round of reintegration.
func (n *node) round() (err error) {
	if err = n.Do(ctx, n.send); err != nil {
		check(n.world.t, n.Outbox.Abandon())
	}
	if errors.Is(err, upload.ErrCutAgain) {
		err = nil
	}
	if n.complaints.Len() > 0 {
		unsent, _ := n.Outbox.Unsent()
		n.world.t.Fatalf("%s complains: %s%+v", n.name, &n.complaints, unsent)
	}
	return err
}

func (n *node) refresh() error {
	return n.Do(ctx, func(ctx context.Context, vice protocol.Service) error { return n.Follower.Refresh(ctx, vice, 0) })
}

// sync closes the node's files, drains its log and brings it up to date.
func (n *node) sync() {
	t := n.world.t
	n.online = true
	n.Outbox.SetLinkRate(time.Now(), 0, 0)
	for len(n.handles) > 0 {
		n.handles[0].close()
	}
	for rounds := 0; n.Pending() > 0; rounds++ {
		if rounds == 50 {
			unsent, _ := n.Outbox.Unsent()
			t.Fatalf("the log of %s does not drain: %+v", n.name, unsent)
		}
		check(t, n.Tick(time.Now().Add(time.Hour)))
		check(t, n.round())
	}
	check(t, n.refresh())
}

// wire is Vice as a node reaches it.
type wire struct {
	protocol.Service
	node *node
}

func travel[Answer any](n *node, call func() (Answer, error)) (answer Answer, err error) {
	var lost Answer
	hazard := func() error {
		during := n.swapDuring(nil) // what happens meanwhile is not disturbed in turn
		if during == nil {
			return nil
		}
		defer func() { n.swapDuring(during) }()
		return during()
	}
	if err := hazard(); err != nil {
		return lost, err
	}
	if answer, err = call(); err != nil {
		return lost, fmt.Errorf("a call to Vice: %w", err)
	}
	if err := hazard(); err != nil {
		return lost, err
	}
	return answer, nil
}

func (n *node) swapDuring(during func() error) (before func() error) {
	n.takingDuring.Lock()
	defer n.takingDuring.Unlock()
	before, n.during = n.during, during
	return before
}

// travelRefreshing is travel for a call that a refresh may make. A miss meanwhile
// can wait for that refresh, which here waits for the miss; so it fails instead.
func travelRefreshing[Answer any](n *node, call func() (Answer, error)) (Answer, error) {
	if n.during != nil {
		n.refreshing = true
		defer func() { n.refreshing = false }()
	}
	return travel(n, call)
}

func (w wire) Changes(ctx context.Context, id tree.ID, since, atLeast uint64) (protocol.Changes, error) {
	return travelRefreshing(w.node, func() (protocol.Changes, error) { return w.Service.Changes(ctx, id, since, atLeast) })
}

func (w wire) List(ctx context.Context, id, object tree.ID, atLeast uint64) (protocol.Listing, error) {
	return travelRefreshing(w.node, func() (protocol.Listing, error) { return w.Service.List(ctx, id, object, atLeast) })
}

func (w wire) Validate(ctx context.Context, id tree.ID, versions []protocol.Version, atLeast uint64) (protocol.Listing, error) {
	return travelRefreshing(w.node, func() (protocol.Listing, error) { return w.Service.Validate(ctx, id, versions, atLeast) })
}

func (w wire) Reintegrate(ctx context.Context, id tree.ID, batch protocol.Batch) (protocol.Outcome, error) {
	return travel(w.node, func() (protocol.Outcome, error) {
		outcome, err := w.Service.Reintegrate(ctx, id, batch)
		w.node.sent, w.node.outcomes = append(w.node.sent, batch), append(w.node.outcomes, outcome)
		w.node.world.t.Logf("%s sends %s and hears %+v", w.node.name, describe(batch), outcome)
		w.node.world.checkServer(id)
		return outcome, err
	})
}

func (w wire) Chunks(id tree.ID) content.Store { return wireChunks{w.Service.Chunks(id), w.node} }

type wireChunks struct {
	content.Store
	node *node
}

func (w wireChunks) Has(ctx context.Context, refs []content.Ref) ([]bool, error) {
	return travel(w.node, func() ([]bool, error) { return w.Store.Has(ctx, refs) })
}

func (w wireChunks) Put(ctx context.Context, chunks []content.Chunk) error {
	_, err := travel(w.node, func() (any, error) { return nil, w.Store.Put(ctx, chunks) })
	return err
}

func (w wireChunks) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	if w.node.beforeFetch != nil {
		if err := w.node.beforeFetch(); err != nil {
			return nil, err
		}
	}
	return w.Store.Get(ctx, refs)
}

// describe is formatted only if the history is printed.
type describe protocol.Batch

func (b describe) String() (text string) {
	short := func(id tree.ID) string { return fmt.Sprintf("%x.%x", id[1], id[15]) }
	for _, r := range b.Records {
		text += fmt.Sprintf("\n\t%s %s %s", r.Op, r.Kind, short(r.Object))
		for _, name := range r.Names() {
			text += fmt.Sprintf(" %s/%s", short(name.Dir), name.Name)
		}
		if !r.Replaced.IsZero() {
			text += " over " + short(r.Replaced)
		}
		text += fmt.Sprintf(" %s (version %d, has seen %d)", r.Attribute, r.Content.Size, r.Seen.Content.Size)
	}
	return text + "\n"
}
