package hoard

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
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

var ctx = context.Background()

// tester is a *testing.T, a *testing.B or a *rapid.T.
type tester interface {
	rapid.TB
	Cleanup(func())
}

func check(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func openStore(t tester) *kv.DB {
	db, err := kv.OpenMemory()
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	return db
}

// node is a Venus with no kernel, which calls Vice directly. It is its own uplink.
type node struct {
	*volume.Volume
	hoard   *Hoard
	t       tester
	config  volume.Config
	vice    protocol.Service
	offline atomic.Bool
	// calls counts the calls to Vice. getting, if set, hears of each for chunks first.
	calls   atomic.Int64
	getting func(context.Context, []content.Ref) error
	// detour, if set, stands for Vice in the calls of the uplink.
	detour protocol.Service
}

// newNodes returns a node with plenty of room, and one with a cache of the given size.
func newNodes(t tester, cacheSize int64) (writer, hoarder *node) {
	vice := vicetest.New(openStore(t), time.Now)
	state, err := vice.CreateVolume(ctx, "test", protocol.Settings{})
	check(t, err)
	root, err := vice.List(ctx, state.ID, tree.Root, 0)
	check(t, err)
	dir, err := os.MkdirTemp("", "hoard")
	check(t, err)
	t.Cleanup(func() { check(t, os.RemoveAll(dir)) })
	start := func(name string, cacheSize int64) *node {
		n := &node{t: t, vice: vice}
		n.config = volume.Config{
			ID: state.ID, Node: name, DB: openStore(t), Uplink: idle{n}, Logger: slog.New(slog.DiscardHandler),
			Blobs: blob.Dir(filepath.Join(dir, name)), Space: space.New(dir, cacheSize),
		}
		check(t, volume.Init(n.config.DB, state, root))
		n.start()
		t.Cleanup(func() { check(t, n.Close()) })
		return n
	}
	return start("writer", 1<<30), start("hoarder", cacheSize)
}

func (n *node) start() {
	var err error
	n.config.Mint = tree.NewMint()
	n.Volume, err = volume.Open(n.config)
	check(n.t, err)
	n.hoard = New(Config{Volume: n.Volume, Uplink: n, Space: n.config.Space, Interval: time.Hour, Logger: n.config.Logger})
}

func (n *node) crash() {
	n.Abort()
	n.start()
}

func (n *node) IsConnected() bool { return !n.offline.Load() }
func (n *node) IsLate() bool      { return false }

func (n *node) Do(ctx context.Context, call func(context.Context, protocol.Service) error) error {
	if n.offline.Load() {
		return protocol.ErrUnavailable
	}
	n.calls.Add(1)
	return call(ctx, wire{cmp.Or(n.detour, n.vice), n})
}

// idle is the uplink of a volume whose log drains only when the test says so. Nothing
// must wait for that.
type idle struct{ *node }

func (idle) IsConnected() bool { return false }

type wire struct {
	protocol.Service
	node *node
}

func (w wire) Chunks(id tree.ID) content.Store { return wireChunks{w.Service.Chunks(id), w.node} }

type wireChunks struct {
	content.Store
	node *node
}

func (w wireChunks) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	if w.node.getting != nil {
		if err := w.node.getting(ctx, refs); err != nil {
			return nil, err
		}
	}
	return w.Store.Get(ctx, refs)
}

// sync drains the node's log and brings it up to date.
func (n *node) sync() {
	for n.Pending() > 0 {
		epochs, err := n.Outbox.Cut(ctx)
		check(n.t, err)
		for _, e := range epochs {
			check(n.t, n.Outbox.Upload(ctx, n.vice, e))
			if _, err := n.Outbox.Commit(ctx, n.vice, e); !errors.Is(err, upload.ErrCutAgain) {
				check(n.t, err)
			}
		}
	}
	check(n.t, n.Follower.Refresh(ctx, n.vice, 0))
}

// walk syncs the node, walks, and returns the report.
func (n *node) walk() hoardspec.Report {
	n.t.Helper()
	n.sync()
	check(n.t, n.hoard.walk(ctx))
	return n.report()
}

func (n *node) report() hoardspec.Report {
	report, err := n.hoard.Report()
	check(n.t, err)
	return report
}

func (n *node) add(entries ...hoardspec.Entry) {
	for _, entry := range entries {
		check(n.t, n.hoard.Edit([]hoardspec.Command{{Verb: hoardspec.Add, Entry: entry}}))
	}
}

// find returns what has a path that goes through no symlink. With mkdir, it makes
// the directories that are missing.
func (n *node) find(name string, mkdir bool) (attr volume.Attr, err error) {
	attr.Node = cache.RootNode
	for part := range strings.SplitSeq(name, "/") {
		if dir := attr.Node; part != "." && err == nil {
			if attr, err = n.Lookup(ctx, dir, part); mkdir && errors.Is(err, volume.ErrNoEntry) {
				attr, err = n.Make(ctx, dir, part, tree.Dir, tree.Traits{Mode: 0o755})
			}
		}
	}
	return attr, err
}

// in runs do in the directory of name, which it makes if need be.
func (n *node) in(name string, do func(dir volume.Node, base string) error) error {
	dir, err := n.find(path.Dir(name), true)
	if err != nil {
		return err
	}
	return do(dir.Node, path.Base(name))
}

func (n *node) write(name, contents string) error {
	return n.in(name, func(dir volume.Node, base string) error {
		access := volume.Access{Write: true, Truncate: true}
		attr, err := n.Lookup(ctx, dir, base)
		if errors.Is(err, volume.ErrNoEntry) {
			attr, _, err = n.Create(ctx, dir, base, tree.Traits{Mode: 0o644}, access)
		} else if err == nil {
			_, err = n.OpenFile(ctx, attr.Node, access)
		}
		if err != nil {
			return err
		}
		return errors.Join(n.WriteAt(ctx, attr.Node, []byte(contents), 0), n.Release(attr.Node, access))
	})
}

func (n *node) writeAll(files map[string]string) {
	for name, contents := range files {
		check(n.t, n.write(name, contents))
	}
	n.sync()
}

func (n *node) open(name string) error {
	attr, err := n.find(name, false)
	if err != nil {
		return err
	}
	if _, err := n.OpenFile(ctx, attr.Node, volume.Access{Read: true}); err != nil {
		return err
	}
	return n.Release(attr.Node, volume.Access{Read: true})
}

func (n *node) symlink(target, name string) error {
	return n.in(name, func(dir volume.Node, base string) error {
		_, err := n.Make(ctx, dir, base, tree.Symlink, tree.Traits{Target: target})
		return err
	})
}

func (n *node) rename(from, to string) error {
	return n.in(from, func(fromDir volume.Node, fromName string) error {
		return n.in(to, func(toDir volume.Node, toName string) error {
			return n.Rename(ctx, fromDir, fromName, toDir, toName, volume.Replace)
		})
	})
}

// entries returns all that the node has cached, by path.
func (n *node) entries() map[string]cache.Entry {
	all := map[string]cache.Entry{}
	check(n.t, n.Tick(time.Now().Add(time.Minute)))
	check(n.t, n.Inspect(func(c *cache.Cache) error {
		var descend func(name string, e *cache.Entry)
		descend = func(name string, e *cache.Entry) {
			all[name] = *e
			for child := range c.Children(e.ID(), 0) {
				descend(path.Join(name, child.Name), child.Entry)
			}
		}
		descend(".", c.Entry(tree.Root))
		return nil
	}))
	return all
}
