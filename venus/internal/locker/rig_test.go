package locker

import (
	"context"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/sharing"
	"github.com/kubecoda/kubecoda/venus/internal/space"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
	"github.com/kubecoda/kubecoda/vice/testdata/vicetest"
)

// node is a Venus with no kernel, which calls Vice directly. It gets no callbacks, so it learns
// of other nodes' changes only when it catches up. Its programs have the file "f" open.
type node struct {
	*Locker
	t    *testing.T
	vice *watchedVice
	file volume.Node
}

// watchedVice is Vice as one node reaches it.
type watchedVice struct {
	protocol.Service
	// lease is the last that the node has asked for.
	lease atomic.Pointer[protocol.Lease]
	// onChanges, unless nil, is called once, at the node's next attempt to catch up.
	onChanges atomic.Pointer[context.CancelFunc]
}

func (v *watchedVice) Lease(ctx context.Context, id tree.ID, lease protocol.Lease) (protocol.Grant, error) {
	v.lease.Store(&lease)
	return v.Service.Lease(ctx, id, lease)
}

func (v *watchedVice) Changes(ctx context.Context, id tree.ID, since, newest uint64) (protocol.Changes, error) {
	if hook := v.onChanges.Swap(nil); hook != nil {
		(*hook)()
		<-ctx.Done()
		return protocol.Changes{}, ctx.Err()
	}
	return v.Service.Changes(ctx, id, since, newest)
}

type uplink struct{ vice protocol.Service }

func (uplink) IsConnected() bool          { return true }
func (uplink) IsStrong() bool             { return true }
func (uplink) IsLate() bool               { return false }
func (uplink) Changed() <-chan struct{}   { return nil }
func (uplink) Poke()                      {}
func (uplink) HasAnswered(time.Time) bool { return true }

func (u uplink) Do(ctx context.Context, call func(context.Context, protocol.Service) error) error {
	return call(ctx, u.vice)
}

func (u uplink) Use(ctx context.Context, call func(context.Context, protocol.Service) error) error {
	return call(ctx, u.vice)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openStore(t *testing.T) *kv.DB {
	db, err := kv.OpenMemory()
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	return db
}

var readWrite = volume.Access{Read: true, Write: true}

// twoNodes returns nodes on whose file programs have written "old".
func twoNodes(t *testing.T) (a, b *node) {
	vice := vicetest.New(openStore(t), time.Now)
	state, err := vice.CreateVolume(t.Context(), "test", protocol.Settings{})
	check(t, err)

	a = startNode(t, "a", vice, state.ID)
	attr, _, err := a.volume.Create(t.Context(), cache.RootNode, "f", tree.Traits{Mode: 0o644}, readWrite)
	check(t, err)
	a.file = attr.Node
	a.write("old")
	check(t, a.volume.Commit(t.Context(), func(*cache.Cache, volume.Node) bool { return true }))

	b = startNode(t, "b", vice, state.ID)
	attr, err = b.volume.Lookup(t.Context(), cache.RootNode, "f")
	check(t, err)
	b.file = attr.Node
	_, err = b.volume.OpenFile(t.Context(), b.file, readWrite)
	check(t, err)
	return a, b
}

func startNode(t *testing.T, name string, vice protocol.Service, id tree.ID) *node {
	ctx, dir, logger := t.Context(), t.TempDir(), slog.New(slog.DiscardHandler)
	n := &node{t: t, vice: &watchedVice{Service: vice}}
	link := uplink{n.vice}
	config := volume.Config{
		ID: id, Node: name, DB: openStore(t), Uplink: link, Logger: logger, Mint: tree.NewMint(), Patience: time.Minute,
		Blobs: blob.Dir(filepath.Join(dir, "blobs")), Space: space.New(dir, 1<<30),
	}
	changes, err := vice.Changes(ctx, id, 0, 0)
	check(t, err)
	root, err := vice.List(ctx, id, tree.Root, 0)
	check(t, err)
	check(t, volume.Init(config.DB, changes.Volume, root))
	v, err := volume.Open(config)
	check(t, err)
	t.Cleanup(func() { check(t, v.Close()) })

	n.Locker = New(name, link, logger)
	gate := sharing.New(sharing.Config{Node: name, Volume: v, Uplink: link, Locks: n.Locker, Logger: logger})
	check(t, n.Bind(v, gate))
	checked := make(chan struct{})
	close(checked)
	var running sync.WaitGroup
	running.Go(func() { gate.Run(ctx) })
	running.Go(func() { _ = v.Outbox.Run(ctx, vice, checked) }) // it ends with the test
	t.Cleanup(running.Wait)
	return n
}

// exclusive and shared return an owner's lock on some bytes of the file.
func (n *node) exclusive(owner, start, end uint64) Lock {
	return Lock{Lock: protocol.Lock{Start: start, End: end, Exclusive: true}, Owner: owner, Node: n.file}
}

func (n *node) shared(owner, start, end uint64) Lock {
	return Lock{Lock: protocol.Lock{Start: start, End: end}, Owner: owner, Node: n.file}
}

func (n *node) try(want Lock) error { return n.Lock(n.t.Context(), want, false) }

func (n *node) unlock(span Lock) {
	finish := n.Unlock(n.file, func(held Lock) bool { return held.Owner == span.Owner }, span.Lock)
	finish(n.t.Context())
}

// waitFor returns once a program is waiting for a lock. The channel gets the outcome.
func (n *node) waitFor(want Lock) <-chan error {
	outcome := make(chan error, 1)
	go func() { outcome <- n.Lock(n.t.Context(), want, true) }()
	for isWaiting := false; !isWaiting; time.Sleep(time.Millisecond) {
		if len(outcome) > 0 {
			n.t.Fatalf("%+v has not waited: %v", want, <-outcome)
		}
		n.edit(func() {
			for w := range n.waiters {
				isWaiting = isWaiting || w.want == want
			}
		})
	}
	return outcome
}

// write does not pass the gate, so it leaves the delegations where they are.
func (n *node) write(text string) {
	check(n.t, n.volume.WriteAt(n.t.Context(), n.file, []byte(text), 0))
}

func (n *node) read() string {
	buffer := make([]byte, 100)
	length, err := n.volume.Read(n.t.Context(), n.file, buffer, 0)
	check(n.t, err)
	return string(buffer[:length])
}
