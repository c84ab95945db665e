package rpc

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/klauspost/compress/zstd"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/pki/pkitest"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/tree"
)

var mint = tree.MintOf(tree.Session{1})

func create(kind tree.Kind, dir tree.ID, name string) tree.Record {
	return tree.Record{ID: mint.Next(), Op: tree.OpCreate, Object: mint.Next(), Kind: kind, To: tree.Link{Dir: dir, Name: name}}
}

func batchOf(records ...tree.Record) protocol.Batch {
	return protocol.Batch{ID: mint.Next(), Node: "n", Records: records, Leading: len(records)}
}

// allocated returns how many bytes the process allocates during work.
func allocated(work func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestViceRefusesBadRecords(t *testing.T) {
	vice, v := newVice(t)
	client := serve(t, vice)
	for _, name := range []string{"a/b", "a\x00b", "..", ".", "", strings.Repeat("n", 256)} {
		_, err := client.Reintegrate(t.Context(), v.ID, batchOf(create(tree.File, tree.Root, name)))
		wantError(t, err, protocol.ErrInvalid, "is not a name")
	}
	records := make([]tree.Record, protocol.MaxBatchRecords+1)
	for i := range records {
		records[i] = create(tree.File, tree.Root, fmt.Sprint(i))
	}
	_, err := client.Reintegrate(t.Context(), v.ID, batchOf(records...))
	wantError(t, err, protocol.ErrInvalid, "at most 8192 records")
	if state := must(client.Volume(t.Context(), "v")); state.Stamp != v.Stamp {
		t.Fatalf("the volume has changed: %+v", state)
	}
	if err := batchOf(records[1:]...).Validate(); err != nil {
		t.Fatal(err)
	}

	// A move into its own subtree, and a context in which two directories hold each other.
	outer := create(tree.Dir, tree.Root, "...\xff")
	inner := create(tree.Dir, outer.Object, "inner")
	a, b := mint.Next(), mint.Next()
	batch := batchOf(outer, inner,
		tree.Record{ID: mint.Next(), Op: tree.OpRename, Object: outer.Object, Kind: tree.Dir, From: outer.To, To: tree.Link{Dir: inner.Object, Name: "loop"}},
		create(tree.File, a, "f"))
	batch.Context = []tree.Object{{ID: a, Kind: tree.Dir, Links: []tree.Link{{Dir: b, Name: "a"}}}, {ID: b, Kind: tree.Dir, Links: []tree.Link{{Dir: a, Name: "b"}}}}
	stamp := must(client.Reintegrate(t.Context(), v.ID, batch)).Stamp
	for _, id := range []tree.ID{inner.Object, a, b} {
		for depth := 0; id != tree.Root; depth++ {
			if id = must(client.List(t.Context(), v.ID, id, stamp)).Objects[0].Links[0].Dir; depth > 2 {
				t.Fatal("the volume has a cycle")
			}
		}
	}
}

func TestViceRefusesBadChunks(t *testing.T) {
	vice, v := newVice(t)
	client := serve(t, vice)
	plain := []byte("contents")
	ref := content.LeafOf(plain)
	put := func(ref content.Ref, packed []byte) error {
		request := &vicepb.Chunks{Volume: v.ID[:], Chunks: []*vicepb.Chunks_Chunk{{Ref: encodeRef(ref), Packed: packed}}}
		_, err := client.vice.PutChunks(t.Context(), request)
		return fromStatus(err)
	}
	bomb := must(zstd.NewWriter(nil, zstd.WithWindowSize(128<<10))).EncodeAll(make([]byte, 64<<20), []byte{1})
	if spent := allocated(func() {
		wantError(t, put(ref, []byte("\x00Contents")), protocol.ErrInvalid, "do not match")
		wantError(t, put(content.Ref{Hash: ref.Hash, Size: 9}, []byte("\x00contents")), protocol.ErrInvalid, "do not match")
		wantError(t, put(content.Ref{Hash: ref.Hash, Size: 1 << 40}, []byte("\x00contents")), protocol.ErrInvalid, "no chunk of level 0")
		wantError(t, put(ref, bomb), protocol.ErrInvalid, "corrupt chunk")
		_, err := client.vice.PutChunks(t.Context(), &vicepb.Chunks{Volume: v.ID[:], Chunks: []*vicepb.Chunks_Chunk{{Bundled: 8}}, Bundle: bomb[1:]})
		wantError(t, fromStatus(err), protocol.ErrInvalid, "")
	}); spent > 32<<20 {
		t.Errorf("refusing took %d bytes", spent)
	}
	if err := put(ref, []byte("\x00contents")); err != nil {
		t.Fatal(err)
	}

	file := create(tree.File, tree.Root, "f")
	for size, refusals := range map[int64]int{7: 2, 8: 0} {
		file.ID = mint.Next()
		store := tree.Record{ID: mint.Next(), Op: tree.OpStore, Object: file.Object, Kind: tree.File, Content: content.Ref{Hash: ref.Hash, Size: size}}
		if outcome := must(client.Reintegrate(t.Context(), v.ID, batchOf(file, store))); len(outcome.Refusals) != refusals {
			t.Errorf("with the size %d the outcome is %+v", size, outcome)
		}
	}
}

// raw returns a message that is sent as the given bytes.
func raw(data []byte) proto.Message {
	m := &vicepb.Empty{}
	m.ProtoReflect().SetUnknown(data)
	return m
}

func TestViceWeighsARequestBeforeDecodingIt(t *testing.T) {
	vice, _ := newVice(t)
	client := serve(t, vice)
	emptyRecords := raw(bytes.Repeat([]byte{4<<3 | 2, 0}, 4<<20)) // a gigabyte once decoded
	if spent := allocated(func() {
		ctx := metadata.AppendToOutgoingContext(t.Context(), sizeHeader, fmt.Sprint(MaxMessage))
		err := client.conn.Invoke(withSize(ctx, emptyRecords), vicepb.Vice_Reintegrate_FullMethodName, emptyRecords, &vicepb.Outcome{})
		wantError(t, err, nil, "too many parts")
	}); spent > 256<<20 {
		t.Errorf("refusing took %d bytes", spent)
	}
	wantError(t, client.conn.Invoke(t.Context(), vicepb.Vice_GetVolume_FullMethodName, emptyRecords, &vicepb.Volume{}), nil, "at most 4194304 bytes")
}

// hostileServer answers with whatever a test gives it.
type hostileServer struct {
	vicepb.UnimplementedViceServer
	reply   proto.Message
	endless bool
}

func (*hostileServer) Probe(context.Context, *vicepb.ProbeRequest) (*vicepb.ProbeReply, error) {
	return &vicepb.ProbeReply{}, nil
}

func (s *hostileServer) send(stream grpc.ServerStream) (err error) {
	for err = stream.SendMsg(s.reply); err == nil && s.endless; {
		err = stream.SendMsg(s.reply)
	}
	return err
}

func (s *hostileServer) List(_ *vicepb.ListRequest, stream grpc.ServerStreamingServer[vicepb.ListReply]) error {
	return s.send(stream)
}

func (s *hostileServer) Changes(_ *vicepb.ChangesRequest, stream grpc.ServerStreamingServer[vicepb.ChangesReply]) error {
	return s.send(stream)
}

func (s *hostileServer) GetChunks(_ *vicepb.ChunksRequest, stream grpc.ServerStreamingServer[vicepb.Chunks]) error {
	return s.send(stream)
}

func (s *hostileServer) ListConflicts(_ *vicepb.VolumeID, stream grpc.ServerStreamingServer[vicepb.Conflict]) error {
	return s.send(stream)
}

func TestAClientRefusesBadAnswers(t *testing.T) {
	defer func(usual int) { maxAnswer = usual }(maxAnswer)
	maxAnswer = 1 << 20
	volume, dir, ctx := mint.Next(), mint.Next(), t.Context()
	listing := func(id tree.ID, kind tree.Kind, in tree.ID, name string) proto.Message {
		return &vicepb.ListReply{Heads: []uint32{0}, Objects: each([]tree.Object{
			{ID: dir, Kind: tree.Dir, Links: []tree.Link{{Dir: tree.Root, Name: "dir"}}}, {ID: id, Kind: kind, Links: []tree.Link{{Dir: in, Name: name}}},
		}, encodeObject)}
	}
	changes := func(v protocol.Volume, same bool) proto.Message {
		m := encodeVolume(v)
		m.SameRules = same
		return &vicepb.ChangesReply{Stamp: 1, Volume: m}
	}
	chunk := func(packed []byte) proto.Message {
		return &vicepb.Chunks{Chunks: []*vicepb.Chunks_Chunk{{Packed: packed}}}
	}
	second := func(_ any, err error) error { return err }
	list := func(c *Client) error { return second(c.List(ctx, volume, dir, 0)) }
	follow := func(c *Client) error { return second(c.Changes(ctx, volume, 0, 0)) }
	read := func(c *Client) error {
		return second(content.ReadAll(ctx, c.Chunks(volume), content.LeafOf([]byte("contents"))))
	}
	conflicts := func(c *Client) error { return second(c.Conflicts(ctx, volume)) }
	file, sound := mint.Next(), protocol.Volume{ID: volume, Name: "v", Stamp: 1}
	for name, c := range map[string]struct {
		call    func(*Client) error
		reply   proto.Message
		endless bool
		refusal string
	}{
		"a sound listing":         {list, listing(file, tree.File, dir, "f"), false, ""},
		"a slash":                 {list, listing(file, tree.File, dir, "../f"), false, "is not a name"},
		"dots":                    {list, listing(file, tree.Dir, dir, ".."), false, "is not a name"},
		"a NUL":                   {list, listing(file, tree.File, dir, "f\x00"), false, "is not a name"},
		"a directory in itself":   {list, listing(dir, tree.Dir, dir, "f"), false, "inside itself"},
		"a stranger":              {list, listing(file, tree.File, tree.Root, "f"), false, "not in its directory"},
		"no listing":              {list, &vicepb.ListReply{}, false, "another listing"},
		"an endless listing":      {list, listing(file, tree.File, dir, "f"), true, "would take over 1 MiB"},
		"a heavy listing":         {list, raw(bytes.Repeat([]byte{1<<3 | 2, 0}, 1<<20)), false, "too many parts"},
		"sound changes":           {follow, changes(sound, false), false, ""},
		"another volume":          {follow, changes(protocol.Volume{ID: dir, Name: "v", Stamp: 1}, false), false, "another volume"},
		"rules that were unsent":  {follow, changes(sound, true), false, "never sent"},
		"a sound chunk":           {read, chunk([]byte("\x00contents")), false, ""},
		"a wrong hash":            {read, chunk([]byte("\x00Contents")), false, "do not match"},
		"a bomb":                  {read, chunk(must(zstd.NewWriter(nil)).EncodeAll(make([]byte, 16<<20), []byte{1})), false, "corrupt chunk"},
		"endless chunks":          {read, chunk([]byte("\x00contents")), true, "malformed"},
		"a sound conflict":        {conflicts, &vicepb.Conflict{Path: []byte("a/b")}, false, ""},
		"a conflict outside":      {conflicts, &vicepb.Conflict{Path: []byte("a/../../b")}, false, "not a path within"},
		"a companion that climbs": {conflicts, &vicepb.Conflict{Companions: []*vicepb.Conflict_Companion{{Suffix: "/.."}}}, false, "not the suffix"},
	} {
		t.Run(name, func(t *testing.T) {
			server := grpc.NewServer()
			vicepb.RegisterViceServer(server, &hostileServer{reply: c.reply, endless: c.endless})
			if err := c.call(connect(t, listen(t, server), plaintext)); err != nil || c.refusal != "" {
				wantError(t, err, nil, cmp.Or(c.refusal, "(no error)"))
			}
		})
	}
}

// endlessVice has a directory without end, and counts what is read of it.
type endlessVice struct {
	Served
	read atomic.Int64
	done chan struct{}
}

func (v *endlessVice) StreamSurvey(_ context.Context, _ tree.ID, _ []tree.ID, _ int, _ uint64, use func(protocol.Answer) error) error {
	defer close(v.done)
	return use(protocol.Answer{Objects: func(yield func(tree.Object, bool) bool) {
		for yield(tree.Object{ID: tree.NewMint().Next()}, false) {
			v.read.Add(1)
		}
	}})
}

func TestARevokedNodeThatDoesNotReadIsEvicted(t *testing.T) {
	t.Parallel()
	served, _ := newVice(t)
	ca, vice, guard := pkitest.New(t), &endlessVice{Served: served, done: make(chan struct{})}, openGuard()
	// Only the connection's own check finds the node revoked, once the server is stuck.
	var last atomic.Int64
	var stuck atomic.Bool
	guard.Revoked = func(pki.Identity) error {
		if n := vice.read.Load(); n > 0 && last.Swap(n) == n {
			stuck.Store(true)
			return protocol.ErrCertificate
		}
		return nil
	}
	servers := listen(t, must(NewServer(vice, Security{TLSDir: ca.Dir(pki.Member, "m")}, guard, openGates())))
	must(connect(t, servers, Security{TLSDir: ca.Dir(pki.Node, "n")}).vice.List(t.Context(), &vicepb.ListRequest{}))
	if <-vice.done; !stuck.Load() || vice.read.Load() > 1<<20 {
		t.Errorf("the server has read %d objects for a client that reads none", vice.read.Load())
	}
}

func TestANodeHasOnlySoManyOfEach(t *testing.T) {
	var open tally
	node, admin := pki.Identity{Role: pki.Node, Name: "n"}, pki.Identity{Role: pki.Admin, Name: "n"}
	leave := must(open.enter(node, "calls", 1))
	_, err := open.enter(node, "calls", 1)
	wantError(t, err, protocol.ErrDenied, "has 1 calls open")
	must(open.enter(admin, "calls", 1))
	must(open.enter(admin, "calls", 1))
	leave()
	must(open.enter(node, "calls", 1))
}

func TestEveryCallButAProbeWaitsAtAGate(t *testing.T) {
	t.Parallel()
	vice, v := newVice(t)
	shut := func(name string) Gate {
		return func(context.Context, string, int64) (func(), error) {
			return nil, protocol.Errorf(protocol.ErrUnavailable, "%s", name)
		}
	}
	gates := Gates{Uploads: shut("uploads"), Batches: shut("batches"), Fetches: shut("fetches"), Reading: shut("reading")}
	client := connect(t, listen(t, must(NewServer(vice, plaintext, openGuard(), gates))), plaintext)
	want := map[string]string{"PutChunks": "uploads", "MendChunks": "uploads", "Stage": "uploads", "Reintegrate": "batches", "CommitStaged": "batches"}
	for _, fetch := range []string{"Changes", "List", "Validate", "HasChunks", "GetChunks", "ListConflicts", "ListKeptFiles", "ListVolumes"} {
		want[fetch] = "fetches"
	}
	for _, call := range gates.describe().Streams {
		if name := call.StreamName; name != "Probe" {
			err := client.conn.Invoke(t.Context(), "/kubecoda.vice.v1.Vice/"+name, &vicepb.VolumeID{Volume: v.ID[:]}, &vicepb.Empty{})
			wantError(t, err, nil, cmp.Or(want[name], "reading"))
		}
	}
}
