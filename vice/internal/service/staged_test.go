package service_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/service"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
	"github.com/kubecoda/kubecoda/vice/testdata/vicetest"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// stager sends batches in parts to a Vice whose clock it sets.
type stager struct {
	*service.Service
	t      *testing.T
	volume tree.ID
	now    time.Time
}

func newStager(t *testing.T) *stager {
	db, err := kv.OpenMemory()
	check(t, err)
	t.Cleanup(func() { _ = db.Close() })
	s := &stager{t: t, now: time.Now()}
	s.Service, _ = vicetest.New(db, func() time.Time { return s.now }).(*service.Service)
	state, err := s.CreateVolume(t.Context(), "v", protocol.Settings{})
	check(t, err)
	s.volume = state.ID
	return s
}

// encoded is a batch of two parts.
type encoded struct {
	protocol.Staged
	data []byte
}

func newBatch(mint *tree.Mint, node string) encoded {
	batch := protocol.Batch{Node: node}
	for range 1000 {
		id := mint.Next()
		batch.Records = append(batch.Records, tree.Record{ID: id, Op: tree.OpCreate, Object: id, Kind: tree.File, To: tree.Link{Dir: tree.Root, Name: id.String()}})
	}
	batch.ID = mint.Next()
	data := batch.Encode()
	return encoded{batch.StagedAs(data), data}
}

func (e encoded) part(index int) []byte { return e.data[index*protocol.PartBytes:][:e.PartSize(index)] }

func (s *stager) stage(e encoded, index int) encoded {
	s.t.Helper()
	s.now = s.now.Add(time.Second)
	check(s.t, s.Stage(s.t.Context(), s.volume, e.Staged, index, e.part(index)))
	return e
}

func (s *stager) wantMissing(e encoded, want string) {
	s.t.Helper()
	_, missing, err := s.CommitStaged(s.t.Context(), s.volume, e.Staged)
	if check(s.t, err); fmt.Sprint(missing) != want {
		s.t.Errorf("the parts %v are missing, want %s", missing, want)
	}
}

func (s *stager) wantParts(want int) {
	s.t.Helper()
	parts := 0
	check(s.t, s.View(func(tx *kv.Tx) error {
		tx.In(volume.Scope(s.volume), func(tx *kv.Tx) {
			for range kv.Table[[]byte]('p').Scan(tx, nil, nil) {
				parts++
			}
		})
		return nil
	}))
	if parts != want {
		s.t.Errorf("Vice has %d parts, want %d", parts, want)
	}
}

func TestPartsGoWithTheirCommit(t *testing.T) {
	s := newStager(t)
	e := s.stage(newBatch(tree.NewMint(), "n"), 1)
	s.wantMissing(e, "[0]")
	s.stage(e, 0)
	snapshot, err := s.CloneVolume(t.Context(), "v", "snapshot", true)
	if check(t, err); snapshot.Objects != 1 {
		t.Errorf("the snapshot has %d objects", snapshot.Objects)
	}
	s.wantMissing(e, "[]")
	s.stage(e, 0) // a delayed duplicate
	s.wantParts(0)
}

func TestAbandonedPartsExpire(t *testing.T) {
	s := newStager(t)
	e := s.stage(newBatch(tree.NewMint(), "n"), 0)
	s.now = s.now.Add(volume.AbandonedAfter - time.Hour)
	check(t, s.Expire(t.Context(), time.Hour))
	s.wantMissing(e, "[1]")
	s.now = s.now.Add(2 * time.Hour)
	check(t, s.Expire(t.Context(), time.Hour))
	s.wantParts(0)
	s.wantMissing(e, "[0 1]")
}

func TestPartsAreBoundedForEachNode(t *testing.T) {
	s, session := newStager(t), tree.NewMint()
	other := s.stage(newBatch(tree.NewMint(), "other"), 0)
	earlier := s.stage(newBatch(session, "n"), 0)
	later := s.stage(newBatch(session, "n"), 1)
	s.stage(earlier, 1) // a delayed duplicate
	s.wantMissing(later, "[0]")
	s.wantParts(2)
	for range 10 {
		later = s.stage(newBatch(tree.NewMint(), "n"), 0)
	}
	s.wantParts(5)
	s.wantMissing(later, "[1]")
	s.wantMissing(other, "[1]")
}

func TestDamagedPartsAreSentAgain(t *testing.T) {
	s := newStager(t)
	e := s.stage(newBatch(tree.NewMint(), "n"), 0)
	e.part(1)[0]++
	s.wantMissing(s.stage(e, 1), "[0 1]")
	e.part(1)[0]--
	s.wantMissing(s.stage(s.stage(e, 0), 1), "[]")
}

func TestPartsThatFitNoBatchAreRefused(t *testing.T) {
	s := newStager(t)
	e := newBatch(tree.NewMint(), "n")
	huge := e.Staged
	huge.Size = protocol.MaxStagedBytes + 1
	for name, err := range map[string]error{
		"a part beyond the last":  s.Stage(t.Context(), s.volume, e.Staged, 2, nil),
		"a part before the first": s.Stage(t.Context(), s.volume, e.Staged, -1, e.part(0)),
		"a short part":            s.Stage(t.Context(), s.volume, e.Staged, 0, e.part(1)),
		"too large a batch":       s.Stage(t.Context(), s.volume, huge, 0, e.part(0)),
	} {
		if !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("%s gives %v", name, err)
		}
	}
	s.wantParts(0)
}

func TestNodeThatMayNotWriteStagesNothing(t *testing.T) {
	s := newStager(t)
	e := newBatch(tree.NewMint(), "n")
	allow := func(permission protocol.Permission) context.Context {
		_, err := s.UpdateVolume(t.Context(), "v", protocol.Settings{Access: protocol.Access{Others: permission}})
		check(t, err)
		return protocol.WithCaller(t.Context(), pki.Identity{Name: "n", Role: pki.Node})
	}
	if err := s.Stage(allow(protocol.ReadOnly), s.volume, e.Staged, 0, e.part(0)); !errors.Is(err, protocol.ErrDenied) {
		t.Errorf("staging gives %v", err)
	}
	// The refusal outlasts its reason.
	for _, permission := range []protocol.Permission{protocol.ReadOnly, protocol.ReadWrite} {
		outcome, missing, err := s.CommitStaged(allow(permission), s.volume, e.Staged)
		if check(t, err); len(missing) > 0 || len(outcome.Refusals) != 1 || outcome.Refusals[0].Reason == "" {
			t.Errorf("with the access %s the outcome is %+v, and %v are missing", permission, outcome, missing)
		}
	}
}
