package protocol_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/testdata/vicetest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// link is a Vice whose calls are counted, and can be failed.
type link struct {
	protocol.Service
	t      *testing.T
	volume tree.ID
	mint   *tree.Mint
	// after runs once a call has taken effect. Its error replaces the answer.
	after func() error

	mu           sync.Mutex
	calls, parts int
}

func newLink(t *testing.T, capacity int64) *link {
	db := must(kv.OpenMemory())
	t.Cleanup(func() { _ = db.Close() })
	vice := vicetest.New(db, time.Now)
	volume := must(vice.CreateVolume(t.Context(), "v", protocol.Settings{Capacity: capacity}))
	return &link{Service: vice, t: t, volume: volume.ID, mint: tree.NewMint(), after: func() error { return nil }}
}

func (l *link) count(parts int, err error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.calls, l.parts = l.calls+1, l.parts+parts
	return errors.Join(err, l.after())
}

func (l *link) Reintegrate(ctx context.Context, id tree.ID, batch protocol.Batch) (protocol.Outcome, error) {
	outcome, err := l.Service.Reintegrate(ctx, id, batch)
	return outcome, l.count(0, err)
}

func (l *link) Stage(ctx context.Context, id tree.ID, staged protocol.Staged, index int, part []byte) error {
	return l.count(1, l.Service.Stage(context.WithoutCancel(ctx), id, staged, index, part))
}

func (l *link) CommitStaged(ctx context.Context, id tree.ID, staged protocol.Staged) (protocol.Outcome, []int, error) {
	outcome, missing, err := l.Service.CommitStaged(ctx, id, staged)
	return outcome, missing, l.count(0, err)
}

func (l *link) state() protocol.Volume { return must(l.Volume(l.t.Context(), "v")) }

// files returns a batch that makes a directory, then files in it, and then gives each one byte.
func (l *link) files(n int) protocol.Batch {
	contents := must(content.Save(l.t.Context(), l.Chunks(l.volume), strings.NewReader("x"), 1))
	dir := tree.Record{ID: l.mint.Next(), Op: tree.OpCreate, Object: l.mint.Next(), Kind: tree.Dir, To: tree.Link{Dir: tree.Root, Name: "d"}}
	records := []tree.Record{dir}
	for i := range n {
		records = append(records, tree.Record{ID: l.mint.Next(), Op: tree.OpCreate, Object: l.mint.Next(), Kind: tree.File, To: tree.Link{Dir: dir.Object, Name: fmt.Sprint(i)}})
	}
	for _, create := range records[1:] {
		records = append(records, tree.Record{ID: l.mint.Next(), Op: tree.OpStore, Object: create.Object, Kind: tree.File, Content: contents})
	}
	return protocol.Batch{ID: l.mint.Next(), Node: "n", Records: records, Leading: len(records)}
}

func partsOf(batch protocol.Batch) int { return batch.StagedAs(batch.Encode()).Parts() }

func TestSmallBatchTakesOneCall(t *testing.T) {
	l := newLink(t, 0)
	if must(protocol.Commit(t.Context(), l, l.volume, l.files(1000))); l.calls != 1 || l.state().Bytes != 1000 {
		t.Errorf("%d calls have left %+v", l.calls, l.state())
	}
}

func TestLargeBatchAppearsAtOnceAndSendsNoPartTwice(t *testing.T) {
	const n = protocol.MaxBatchRecords
	l := newLink(t, 0)
	batch, before := l.files(n), l.state()
	l.after = func() error {
		if state := l.state(); state.Stamp != before.Stamp && (state.Stamp != before.Stamp+1 || state.Bytes != n) {
			t.Errorf("a reader sees %+v", state)
		}
		if l.calls%3 == 0 {
			return protocol.ErrUnavailable
		}
		return nil
	}
	outcome, err := protocol.Commit(t.Context(), l, l.volume, batch)
	for errors.Is(err, protocol.ErrUnavailable) {
		outcome, err = protocol.Commit(t.Context(), l, l.volume, batch)
	}
	l.after = func() error { return nil }
	again := must(protocol.Commit(t.Context(), l, l.volume, batch))
	if err != nil || outcome.Stamp != before.Stamp+1 || !cmp.Equal(outcome, again) || l.parts != partsOf(batch) {
		t.Errorf("%d calls for %d parts give %+v (%v), and then %+v", l.parts, partsOf(batch), outcome, err, again)
	}
}

func TestRefusedLargeBatchIsNotStagedAgain(t *testing.T) {
	l := newLink(t, 1999)
	batch := l.files(2000)
	refusals := must(protocol.Commit(t.Context(), l, l.volume, batch)).Refusals
	if len(refusals) != len(batch.Records) || !strings.Contains(refusals[len(refusals)-1].Reason, "full") {
		t.Fatalf("%d records are refused", len(refusals))
	}
	must(l.UpdateVolume(t.Context(), "v", protocol.Settings{}))
	if len(must(protocol.Commit(t.Context(), l, l.volume, batch)).Refusals) == 0 {
		t.Error("a duplicate of the refused batch is committed")
	}
	stale := batch
	batch.ID = l.mint.Next()
	if must(protocol.Commit(t.Context(), l, l.volume, batch)); l.state().Bytes != 2000 || l.parts != partsOf(batch) {
		t.Errorf("%d calls for %d parts have left %+v", l.parts, partsOf(batch), l.state())
	}
	if refusals := must(protocol.Commit(t.Context(), l, l.volume, stale)).Refusals; len(refusals) != len(stale.Records) {
		t.Errorf("of a batch that Vice does not read, %d records are refused", len(refusals))
	}
}

func TestLargeContextIsStagedToo(t *testing.T) {
	l := newLink(t, 0)
	batch := l.files(1)
	for range 20 {
		batch.Context = append(batch.Context, tree.Object{
			ID: l.mint.Next(), Kind: tree.File, Links: []tree.Link{{Dir: tree.Root, Name: "\xff"}},
			Xattrs: map[string]string{"user.a": strings.Repeat("\xfe", 30_000), "user.b": "", "user.c": ""},
		})
	}
	batch.Atomic = []protocol.AtomicSet{{Records: []tree.ID{batch.Records[0].ID}}}
	batch.Databases = []protocol.Database{{Name: tree.Link{Dir: tree.Root, Name: "db"}}}
	data := batch.Encode()
	if decoded := must(batch.StagedAs(data).Decode(data)); !cmp.Equal(batch, decoded) || decoded.StagedAs(decoded.Encode()) != batch.StagedAs(data) {
		t.Error("the batch, or its encoding, changes on the way")
	}
	if must(protocol.Commit(t.Context(), l, l.volume, batch)); l.parts < 9 || l.state().Bytes != 1 {
		t.Errorf("%d parts have left %+v", l.parts, l.state())
	}
}

func TestBatchBeyondOneCommitLandsInSeveral(t *testing.T) {
	for name, limit := range map[string]struct{ records, bytes int }{"records": {50, 1 << 20}, "bytes": {1000, 5000}} {
		t.Run(name, func(t *testing.T) {
			l := newLink(t, 0)
			must(protocol.Commit(t.Context(), l, l.volume, l.files(0))) // which gives the directory a twin
			batch := l.files(200)
			l.after = func() error {
				if state := l.state(); state.Objects-2 != state.Bytes {
					t.Errorf("a file lacks its contents in %+v", state)
				}
				return nil
			}
			outcome := must(protocol.CommitWithin(t.Context(), l, l.volume, batch, limit.records, limit.bytes))
			again := must(protocol.CommitWithin(t.Context(), l, l.volume, batch, limit.records, limit.bytes))
			if len(outcome.Refusals) > 0 || len(outcome.Redirects) != 1 || !cmp.Equal(outcome, again) || outcome.Stamp < 10 {
				t.Fatalf("the outcome is %+v, and then %+v", outcome, again)
			}
			if listing := must(l.List(t.Context(), l.volume, outcome.Redirects[0].To, 0)); len(listing.Objects) != 201 {
				t.Errorf("the directory has %d entries", len(listing.Objects)-1)
			}
		})
	}
}

func TestRefusalOfOneOfSeveralCommitsLeavesTheRestForLater(t *testing.T) {
	l := newLink(t, 100)
	batch := l.files(200)
	refusals := must(protocol.CommitWithin(t.Context(), l, l.volume, batch, 50, 1<<20)).Refusals
	if done := l.state().Bytes; done == 0 || len(refusals) != 2*int(200-done) {
		t.Fatalf("%d files have landed, and %d records are refused", done, len(refusals))
	}
	must(l.UpdateVolume(t.Context(), "v", protocol.Settings{}))
	batch.ID = l.mint.Next()
	if must(protocol.Commit(t.Context(), l, l.volume, batch)); l.state().Bytes != 200 || l.state().Conflicts > 0 {
		t.Errorf("the volume is %+v", l.state())
	}
}

func TestMalformedPartsAreRefused(t *testing.T) {
	l := newLink(t, 0)
	batch := l.files(2)
	data := batch.Encode()
	overlapping := batch
	overlapping.Atomic = []protocol.AtomicSet{{Records: []tree.ID{batch.Records[0].ID}}, {Records: []tree.ID{batch.Records[0].ID}}}
	for name, data := range map[string][]byte{
		"cut short":           data[:len(data)-1],
		"too long":            append(slices.Clip(data), 0),
		"no batch":            []byte("text"),
		"very many records":   {0xa1, 2, 0x1a, 0x7f, 0xff, 0xff, 0xff},
		"sets that intersect": overlapping.Encode(),
	} {
		if _, err := batch.StagedAs(data).Decode(data); !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("%s gives %v", name, err)
		}
	}
}
