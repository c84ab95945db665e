package upload_test

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/space"
	"github.com/kubecoda/kubecoda/venus/internal/upload"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
	"github.com/kubecoda/kubecoda/vice/testdata/vicetest"
)

const (
	top = cache.RootNode
	// On a link of slowRate, a file of large bytes is bulk, and ends an epoch at the mark after it.
	slowRate = 1000
	large    = 300 << 10
)

// node is a Venus with no kernel, which calls Vice directly. Its log drains only when the test says so.
type node struct {
	*volume.Volume
	t          *testing.T
	vice       protocol.Service
	space      *space.Space
	isAtomic   atomic.Bool
	invalidDir string
}

func (*node) IsConnected() bool { return false }
func (*node) IsLate() bool      { return false }

func (n *node) Do(ctx context.Context, call func(context.Context, protocol.Service) error) error {
	return call(ctx, n.vice)
}

func newNode(t *testing.T, settings protocol.Settings) *node {
	n := &node{t: t}
	n.vice = vicetest.New(n.openStore(), time.Now)
	state, err := n.vice.CreateVolume(t.Context(), "test", settings)
	n.check(err)
	n.start("writer", state)
	return n
}

// newNeighbour returns another node with the same volume.
func (n *node) newNeighbour() *node {
	state, _ := n.Room()
	other := &node{t: n.t, vice: n.vice}
	other.start("neighbour", state)
	return other
}

func (n *node) start(name string, state protocol.Volume) {
	t := n.t
	root, err := n.vice.List(t.Context(), state.ID, tree.Root, 0)
	n.check(err)
	dir := t.TempDir()
	n.space, n.invalidDir = space.New(dir, 1<<30), filepath.Join(dir, "invalid", "test")
	config := volume.Config{
		ID: state.ID, Node: name, DB: n.openStore(), Uplink: n, Logger: slog.New(slog.DiscardHandler), Mint: tree.NewMint(),
		Blobs: blob.Dir(filepath.Join(dir, "blobs")), Space: n.space, IsAtomic: n.isAtomic.Load, InvalidDir: n.invalidDir,
	}
	n.check(volume.Init(config.DB, state, root))
	n.Volume, err = volume.Open(config)
	n.check(err)
	t.Cleanup(func() { n.check(n.Close()) })
	n.Outbox.SetLinkRate(time.Now(), slowRate, 0)
}

func (n *node) check(err error) {
	n.t.Helper()
	if err != nil {
		n.t.Fatal(err)
	}
}

func (n *node) openStore() *kv.DB {
	db, err := kv.OpenMemory()
	n.check(err)
	n.t.Cleanup(func() { n.check(db.Close()) })
	return db
}

func noise(size int) string {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(rand.Uint32())
	}
	return string(data)
}

// open opens a file of the top directory, which it makes if need be.
func (n *node) open(name string, access volume.Access) volume.Node {
	attr, err := n.Lookup(n.t.Context(), top, name)
	if errors.Is(err, volume.ErrNoEntry) {
		attr, _, err = n.Create(n.t.Context(), top, name, tree.Traits{Mode: 0o644}, access)
	} else if err == nil {
		_, err = n.OpenFile(n.t.Context(), attr.Node, access)
	}
	n.check(err)
	return attr.Node
}

func (n *node) write(name, contents string) {
	access := volume.Access{Write: true, Truncate: true}
	file := n.open(name, access)
	n.check(n.WriteAt(n.t.Context(), file, []byte(contents), 0))
	n.check(n.Release(file, access))
}

// save writes a file under a temporary name, and renames it into place.
func (n *node) save(name, contents string) {
	n.write("tmp", contents)
	n.check(n.Rename(n.t.Context(), top, "tmp", top, name, 0))
}

func (n *node) remove(name string) { n.check(n.Remove(n.t.Context(), top, name, false)) }

func (n *node) beginStep() {
	n.isAtomic.Store(true)
	n.check(n.BeginStep())
}

func (n *node) endStep() {
	n.isAtomic.Store(false)
	n.check(n.EndStepIfOver(n.t.Context()))
}

func (n *node) cut() []*upload.Epoch {
	epochs, err := n.Outbox.Cut(n.t.Context())
	n.check(err)
	return epochs
}

func (n *node) commit(e *upload.Epoch) {
	n.check(n.Outbox.Upload(n.t.Context(), n.vice, e))
	_, err := n.Outbox.Commit(n.t.Context(), n.vice, e)
	n.check(err)
}

// drain sends all that can go, and has inspect, unless nil, look at Vice's files after each commit.
func (n *node) drain(inspect func(files map[string]string)) {
	for epochs := n.cut(); len(epochs) > 0; epochs = n.cut() {
		for _, e := range epochs {
			if n.commit(e); inspect != nil {
				inspect(n.filesAtVice())
			}
		}
	}
}

// filesAtVice returns the contents of the files in Vice's top directory.
func (n *node) filesAtVice() map[string]string {
	ctx, files := context.Background(), map[string]string{}
	listing, err := n.vice.List(ctx, n.ID(), tree.Root, 0)
	for _, o := range listing.Objects {
		if o.Kind == tree.File {
			data, readErr := content.ReadAll(ctx, n.vice.Chunks(n.ID()), o.Content)
			files[o.Links[0].Name], err = string(data), errors.Join(err, readErr)
		}
	}
	if err != nil {
		n.t.Error(err)
	}
	return files
}

// runSender keeps a sender at work until the test ends. Like a session, it starts another when one fails.
func (n *node) runSender(vice protocol.Service) {
	checked := make(chan struct{})
	close(checked)
	var running sync.WaitGroup
	running.Go(func() {
		for ctx := n.t.Context(); ctx.Err() == nil; {
			if err := n.Outbox.Run(ctx, vice, checked); ctx.Err() == nil && !errors.Is(err, errLinkDown) {
				n.t.Errorf("the sender has failed: %v", err)
				return
			}
		}
	})
	n.t.Cleanup(running.Wait)
}

var errLinkDown = errors.New("the link is down")
