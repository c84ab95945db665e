package vice

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
)

var insecure = rpc.Security{Insecure: true}

func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		check(t, err)
		return value
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantError fails unless err has the kind, if one is given, and the text.
func wantError(t testing.TB, err, kind error, text string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Fatalf("got the error %v; want %v with %q", err, kind, text)
	}
}

// eventually waits until try succeeds.
func eventually(t testing.TB, what string, try func() error) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		if err := try(); err == nil {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("waiting until %s: %v", what, err)
		}
	}
}

// retried repeats an idempotent call while Vice is unavailable, as a node does.
func retried[T any](t testing.TB, call func() (T, error)) (result T, err error) {
	t.Helper()
	eventually(t, "Vice is available", func() error {
		if result, err = call(); errors.Is(err, protocol.ErrUnavailable) {
			return err
		}
		return nil
	})
	return result, err
}

// member is a server that a test can stop and start at one address.
type member struct {
	*rpc.Client
	t      testing.TB
	config Config
	server *Server
}

// freeAddress is on a loopback address of its own, so that no connection takes
// its port while the member is down.
func freeAddress(t testing.TB) string {
	t.Helper()
	ip := net.IPv4(127, byte(1+rand.N(250)), byte(rand.N(250)), byte(1+rand.N(250)))
	listener := must(net.Listen("tcp", ip.String()+":0"))(t)
	defer listener.Close()
	return listener.Addr().String()
}

func newMember(t testing.TB, name string) *member {
	t.Helper()
	logger := slog.New(slog.NewTextHandler(t.Output(), nil)).With("at", name)
	m := &member{t: t, config: Config{DataDir: t.TempDir(), Listen: freeAddress(t), MetricsListen: freeAddress(t), Insecure: true, ID: name, Logger: logger}}
	t.Cleanup(m.stop)
	return m
}

func (m *member) start() *member {
	m.t.Helper()
	m.server = must(Start(m.config))(m.t)
	m.Client = must(rpc.Dial(m.t.Context(), []string{m.server.Addr()}, rpc.Security{TLSDir: m.config.TLSDir, Insecure: m.config.Insecure}))(m.t)
	return m
}

func (m *member) stop() {
	if m.server != nil {
		check(m.t, errors.Join(m.Close(), m.server.Close()))
		m.server = nil
	}
}

// wipe gives the member an empty disk.
func (m *member) wipe() *member {
	m.stop()
	check(m.t, os.RemoveAll(m.config.DataDir))
	return m
}

func (m *member) packs() (paths []string) {
	return must(filepath.Glob(filepath.Join(m.config.DataDir, "chunks/packs/*/*.pack")))(m.t)
}

func (m *member) packBytes() (total int64) {
	for _, path := range m.packs() {
		if info, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
			total += info.Size()
		}
	}
	return total
}

// damage flips a bit wherever the packs hold text.
func (m *member) damage(text string) {
	m.t.Helper()
	places := m.placesOf(text)
	if len(places) == 0 {
		m.t.Fatalf("no pack of %s holds the text", m.config.ID)
	}
	for path, offsets := range places {
		file := must(os.OpenFile(path, os.O_WRONLY, 0))(m.t)
		for _, at := range offsets {
			must(file.WriteAt([]byte{text[0] ^ 1}, int64(at)))(m.t)
		}
		check(m.t, file.Close())
	}
}

// placesOf returns the offsets of text in each pack. A chunk that has come twice at once is there twice.
func (m *member) placesOf(text string) map[string][]int {
	places := map[string][]int{}
	for _, path := range m.packs() {
		data, _ := os.ReadFile(path) // it may have been compacted away
		for at := bytes.LastIndex(data, []byte(text)); at >= 0; at = bytes.LastIndex(data[:at], []byte(text)) {
			places[path] = append(places[path], at)
		}
	}
	return places
}

func (m *member) fsck() Report {
	m.stop()
	return must(Check(m.t.Context(), m.config.DataDir, m.config.Logger))(m.t)
}

type group []*member

// newGroup returns members called a, b, c… that know one another and are not running.
func newGroup(t testing.TB, size int) (g group) {
	t.Helper()
	for i := range size {
		g = append(g, newMember(t, string(rune('a'+i))))
	}
	for _, m := range g {
		m.config.Peers = g.addresses()
	}
	return g
}

func (g group) addresses() map[string]string {
	addresses := map[string]string{}
	for _, m := range g {
		addresses[m.config.ID] = m.config.Listen
	}
	return addresses
}

func (g group) start() group {
	for _, m := range g {
		m.start()
	}
	g.settle()
	return g
}

// settle waits until g is the whole group, and every member has everything.
// It returns the leader, and the others.
func (g group) settle() (leader *member, followers group) {
	t := g[0].t
	t.Helper()
	var state protocol.Group
	eventually(t, "the group has settled", func() (err error) {
		if _, err = g[0].Volumes(t.Context()); err != nil {
			return err
		}
		state, err = g[0].Group(t.Context())
		behind := slices.ContainsFunc(state.Members, func(m protocol.Member) bool { return !m.Ready || m.Lag > 0 })
		for deadline := time.Now().Add(time.Second); err == nil && behind && time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
			state, err = g[0].Group(t.Context())
			behind = slices.ContainsFunc(state.Members, func(m protocol.Member) bool { return !m.Ready || m.Lag > 0 })
		}
		if err == nil && (behind || !state.Has(g.addresses())) {
			err = errors.New(cmp.Diff(nil, state))
		}
		return err
	})
	for _, m := range g {
		if m.config.ID == state.Leader {
			leader = m
		} else {
			followers = append(followers, m)
		}
	}
	return leader, followers
}

// wantIdentical stops the members and checks their disks.
func (g group) wantIdentical() {
	t := g[0].t
	t.Helper()
	g.settle()
	for _, m := range g {
		m.stop()
	}
	digests := map[string]bool{}
	for _, m := range g {
		report := m.fsck()
		if digests[report.Digest] = true; len(report.Problems) > 0 {
			t.Errorf("%s has problems: %q", m.config.ID, report.Problems)
		}
	}
	if len(digests) != 1 {
		t.Errorf("the members differ: %v", digests)
	}
}

// files are contents by name, in a volume's root.
type files map[string]string

// noise returns bytes that do not compress, so that packs hold them as they are.
func noise(seed uint64, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
	return string(data)
}

func (m *member) create(name string, settings protocol.Settings) protocol.Volume {
	m.t.Helper()
	must(retried(m.t, func() (protocol.Volume, error) {
		v, err := m.CreateVolume(m.t.Context(), name, settings)
		if errors.Is(err, protocol.ErrVolumeExists) {
			err = nil
		}
		return v, err
	}))(m.t)
	return m.volume(name)
}

func (m *member) volume(name string) protocol.Volume {
	m.t.Helper()
	return must(retried(m.t, func() (protocol.Volume, error) { return m.Volume(m.t.Context(), name) }))(m.t)
}

func save(ctx context.Context, store content.Store, data string) (content.Ref, error) {
	return content.Save(ctx, store, strings.NewReader(data), int64(len(data)))
}

// root returns the objects in a volume's root, by name, at v's stamp or later.
func (m *member) root(v protocol.Volume) map[string]tree.Object {
	m.t.Helper()
	objects := map[string]tree.Object{}
	listing := must(retried(m.t, func() (protocol.Listing, error) { return m.List(m.t.Context(), v.ID, tree.Root, v.Stamp) }))(m.t)
	for _, o := range listing.Objects[1:] {
		objects[o.Links[0].Name] = o
	}
	return objects
}

// batch returns the records that make existing match changes. Empty contents remove a file.
func batch(existing map[string]tree.Object, changes map[string]content.Ref) protocol.Batch {
	mint := tree.NewMint()
	b := protocol.Batch{ID: mint.Next(), Node: "node"}
	add := func(r tree.Record) {
		r.ID, r.Kind = mint.Next(), tree.File
		b.Records = append(b.Records, r)
		b.Leading++
	}
	for name, ref := range changes {
		o, at := existing[name], tree.Link{Dir: tree.Root, Name: name}
		if !o.Exists() {
			o.ID = mint.Next()
			add(tree.Record{Op: tree.OpCreate, Object: o.ID, To: at})
		}
		if ref.IsZero() {
			add(tree.Record{Op: tree.OpRemove, Object: o.ID, From: at, Last: true, Seen: tree.Seen{Content: o.Content}})
		} else {
			add(tree.Record{Op: tree.OpStore, Object: o.ID, Content: ref, Seen: tree.Seen{Content: o.Content}})
		}
	}
	return b
}

// send uploads changes and commits them as made by a node that has seen existing.
func (m *member) send(v protocol.Volume, existing map[string]tree.Object, changes files) protocol.Outcome {
	m.t.Helper()
	refs := map[string]content.Ref{}
	for name, data := range changes {
		refs[name] = must(retried(m.t, func() (content.Ref, error) { return save(m.t.Context(), m.Chunks(v.ID), data) }))(m.t)
	}
	b := batch(existing, refs)
	return must(retried(m.t, func() (protocol.Outcome, error) { return m.Reintegrate(m.t.Context(), v.ID, b) }))(m.t)
}

// write commits changes, and returns the volume as they leave it.
func (m *member) write(name string, changes files) protocol.Volume {
	m.t.Helper()
	v := m.volume(name)
	outcome := m.send(v, m.root(v), changes)
	if len(outcome.Refusals) > 0 {
		m.t.Fatalf("refused: %v", outcome.Refusals)
	}
	v.Stamp = outcome.Stamp
	return v
}

func (m *member) read(v protocol.Volume, ref content.Ref) (string, error) {
	data, err := content.ReadAll(m.t.Context(), m.Chunks(v.ID), ref)
	return string(data), err
}

// wantFiles needs no quorum.
func (m *member) wantFiles(v protocol.Volume, want files) {
	m.t.Helper()
	root := m.root(v)
	if diff := cmp.Diff(slices.Sorted(maps.Keys(want)), slices.Sorted(maps.Keys(root))); diff != "" {
		m.t.Fatalf("the files of %s at %s: %s", v.Name, m.config.ID, diff)
	}
	for name, o := range root {
		if must(m.read(v, o.Content))(m.t) != want[name] {
			m.t.Errorf("%s of %s has the wrong contents at %s", name, v.Name, m.config.ID)
		}
	}
}
