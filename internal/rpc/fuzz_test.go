package rpc

import (
	"errors"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/tree"
)

func seed(f *testing.F, messages ...proto.Message) {
	f.Helper()
	for _, m := range messages {
		data := must(proto.Marshal(m))
		f.Add(data)
		f.Add(data[:len(data)/2])
	}
}

// FuzzBatch sends any bytes through the decoder and certification. The volume must
// stay one that a node accepts: a tree of valid objects, whose contents are there.
func FuzzBatch(f *testing.F) {
	dir := create(tree.Dir, tree.Root, "dir")
	file := create(tree.File, dir.Object, "db")
	ref, other := content.LeafOf([]byte("contents")), tree.Link{Dir: tree.Root, Name: "other"}
	rich := batchOf(dir, file,
		tree.Record{ID: mint.Next(), Op: tree.OpStore, Object: file.Object, Kind: tree.File, Content: ref},
		tree.Record{ID: mint.Next(), Op: tree.OpSet, Object: file.Object, Kind: tree.File, Attribute: "user.a", Value: tree.Value{Bytes: "b", Present: true}},
		tree.Record{ID: mint.Next(), Op: tree.OpLink, Object: file.Object, Kind: tree.File, To: other},
		tree.Record{ID: mint.Next(), Op: tree.OpRename, Object: dir.Object, Kind: tree.Dir, From: dir.To, To: other},
		tree.Record{ID: mint.Next(), Op: tree.OpRemove, Object: file.Object, Kind: tree.File, From: file.To})
	rich.Context = []tree.Object{{ID: dir.Object, Kind: tree.Dir, Links: []tree.Link{dir.To}}}
	rich.Databases = []protocol.Database{{Name: file.To, OnlyRead: true, Files: [4]protocol.DatabaseFile{{Object: file.Object, Local: ref}}}}
	revival := rich
	revival.Records, revival.Leading = rich.Records[2:], 0
	seed(f, encodeBatch(tree.ID{}, rich), encodeBatch(tree.ID{}, revival), encodeBatch(tree.ID{}, batchOf(create(tree.File, tree.Root, "a/b"))))
	f.Fuzz(func(t *testing.T, data []byte) {
		var m vicepb.Batch
		if unmarshal(data, &m) != nil {
			return
		}
		vice, v := newVice(t)
		if err := vice.Chunks(v.ID).Put(t.Context(), []content.Chunk{content.Pack(ref, []byte("contents"))}); err != nil {
			t.Fatal(err)
		}
		m.Volume = v.ID[:]
		if _, err := (&server{service: vice}).Reintegrate(t.Context(), &m); err != nil && !errors.Is(fromStatus(err), protocol.ErrInvalid) {
			t.Fatal(err)
		}
		wantSound(t, vice, v.ID, ref)
	})
}

func wantSound(t *testing.T, vice Served, volume tree.ID, stored content.Ref) {
	var d decoder
	reached := map[tree.ID]bool{}
	for _, listing := range must(vice.Survey(t.Context(), volume, []tree.ID{tree.Root}, protocol.SurveyObjects, 0)) {
		for _, o := range listing.Objects {
			reached[o.ID] = true
		}
	}
	for _, o := range must(vice.Changes(t.Context(), volume, 0, 0)).Objects {
		if d.object(encodeObject(o)); o.Exists() != reached[o.ID] || !o.Content.IsZero() && o.Content != stored {
			t.Errorf("%+v is outside the tree, or lacks its contents", o)
		}
	}
	for _, c := range must(vice.Conflicts(t.Context(), volume)) {
		d.conflict(encodeConflict(c))
	}
	if d.err != nil {
		t.Errorf("a node would refuse the volume: %v", d.err)
	}
}

// FuzzChunks checks that no upload unpacks to more than a call may move, or to
// other bytes than its hashes say.
func FuzzChunks(f *testing.F) {
	plain := make([]byte, 5000)
	chunks := []content.Chunk{content.Pack(content.LeafOf(plain), plain), content.Loose(content.LeafOf(plain[:9]), plain[:9])}
	index := &vicepb.Chunks_Chunk{Ref: &vicepb.Ref{Hash: plain[:32], Size: 9, Level: 1}, Packed: plain[:41]}
	seed(f, encodeChunks(nil, chunks, 0, content.Bundle), encodeChunks(nil, chunks, 100, content.Bundle), &vicepb.Chunks{Chunks: []*vicepb.Chunks_Chunk{index, {Bundled: -1}}})
	f.Fuzz(func(t *testing.T, data []byte) {
		var (
			m     vicepb.Chunks
			d     decoder
			total int
		)
		if unmarshal(data, &m) != nil {
			return
		}
		for _, chunk := range d.chunks(&m) {
			if _, err := chunk.Children(); err == nil && d.err == nil {
				plain := must(chunk.Unpack())
				if total += len(plain); total > content.MaxCallBytes || !chunk.Ref.Matches(plain) {
					t.Fatalf("%+v was accepted, after %d bytes", chunk.Ref, total)
				}
			}
		}
	})
}

// FuzzAnswers reads any bytes as each thing that a server sends.
func FuzzAnswers(f *testing.F) {
	file := tree.Object{ID: mint.Next(), Kind: tree.File, Links: []tree.Link{{Dir: tree.Root, Name: "f"}}, Xattrs: map[string]string{"user.a": "b"}}
	seed(f,
		&vicepb.ListReply{Heads: []uint32{0}, Objects: each([]tree.Object{tree.NewRoot(1), file}, encodeObject)},
		encodeVolume(protocol.Volume{Name: "v", Revoked: protocol.Revocations{{Holder: "*@ship"}}, Settings: protocol.Settings{
			Access: protocol.Access{Nodes: map[string]protocol.Permission{"n": protocol.ReadOnly}},
		}}),
		encodeConflict(protocol.Conflict{Path: "a/b", Record: create(tree.File, tree.Root, "f"), Companions: []protocol.Companion{{Suffix: "-wal"}}}),
		encodeOutcome(protocol.Outcome{Redirects: []protocol.Redirect{{From: file.ID}}, Refusals: []protocol.Refusal{{Reason: "why"}}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		roundTrip(t, data, (*decoder).volume, encodeVolume)
		roundTrip(t, data, (*decoder).conflict, encodeConflict)
		roundTrip(t, data, (*decoder).outcome, encodeOutcome)
		var (
			m vicepb.ListReply
			d decoder
		)
		if unmarshal(data, &m) != nil {
			return
		}
		for _, listing := range d.listings(nil, &m) {
			for _, o := range listing.Objects {
				if err := o.Validate(); err != nil && d.err == nil {
					t.Errorf("%+v was accepted: %v", o, err)
				}
			}
		}
	})
}

// roundTrip checks that whatever is accepted is accepted again, as the same value.
func roundTrip[M any, P interface {
	*M
	proto.Message
}, V any](t *testing.T, data []byte, decode func(*decoder, P) V, encode func(V) P) {
	var d decoder
	m := P(new(M))
	if unmarshal(data, m) != nil {
		return
	}
	if first := encode(decode(&d, m)); d.err == nil && (!proto.Equal(first, encode(decode(&d, first))) || d.err != nil) {
		t.Errorf("%v changes on its way: %v", first, d.err)
	}
}

// FuzzDelegationMessages reads any bytes as what a node and as what Vice says of delegations.
func FuzzDelegationMessages(f *testing.F) {
	scopes := []delegation.Scope{{Path: "d/f", Rights: delegation.Lock}}
	lent := delegation.Delegation{ID: 1, Scopes: []delegation.Scope{{Path: "d", Rights: delegation.Lock}}, Except: scopes}
	seed(f,
		encodeNodeMessage(delegation.NodeMessage{Hello: &delegation.Hello{Node: "n", Session: tree.Session{1}, Held: []delegation.Delegation{lent}}}),
		encodeNodeMessage(delegation.NodeMessage{Request: &delegation.Request{ID: 2, Needs: scopes}}),
		encodeNodeMessage(delegation.NodeMessage{Keep: &lent}),
		encodeViceMessage(delegation.ViceMessage{Grant: &delegation.Grant{Delegation: lent, Stamp: 3, Locked: []tree.ID{mint.Next()}}}),
		encodeViceMessage(delegation.ViceMessage{Recall: &delegation.Recall{Needs: scopes}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		roundTrip(t, data, (*decoder).nodeMessage, encodeNodeMessage)
		roundTrip(t, data, (*decoder).viceMessage, encodeViceMessage)
	})
}

// FuzzStaged reads any bytes as the parts of a large batch.
func FuzzStaged(f *testing.F) {
	dir := create(tree.Dir, tree.Root, "dir")
	batch := batchOf(dir, create(tree.File, dir.Object, "f"))
	whole := batch.Encode()
	for _, data := range [][]byte{whole, whole[:len(whole)/2], append(slices.Clip(whole), 0), nil} {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		staged := batch.StagedAs(data)
		first, err := staged.Decode(data)
		if err != nil {
			return
		}
		if again, err := staged.Decode(first.Encode()); err != nil || !proto.Equal(encodeBatch(tree.ID{}, first), encodeBatch(tree.ID{}, again)) {
			t.Errorf("%+v changes on its way: %v", first, err)
		}
	})
}
