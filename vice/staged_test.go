package vice

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// untar returns a batch of so many records, which makes files with contents in directories of 100.
func untar(records int, contents content.Ref) protocol.Batch {
	mint := tree.NewMint()
	b := protocol.Batch{ID: mint.Next(), Node: "node"}
	create := func(kind tree.Kind, dir tree.ID) tree.ID {
		r := tree.Record{ID: mint.Next(), Op: tree.OpCreate, Time: time.Now().UnixNano(), Object: mint.Next(), Kind: kind, Traits: tree.Traits{Mode: 0o755}}
		r.To = tree.Link{Dir: dir, Name: fmt.Sprintf("entry-%d.txt", len(b.Records))}
		b.Records = append(b.Records, r)
		return r.Object
	}
	for dir, files := tree.Root, 0; len(b.Records) < records; files++ {
		if files%100 == 0 {
			dir = create(tree.Dir, tree.Root)
		}
		file := create(tree.File, dir)
		b.Records = append(b.Records, tree.Record{ID: mint.Next(), Op: tree.OpStore, Time: time.Now().UnixNano(), Object: file, Kind: tree.File, Content: contents})
	}
	b.Leading = len(b.Records)
	return b
}

// watched is a member whose calls of Stage are counted, and can be failed.
type watched struct {
	protocol.Service
	parts *atomic.Int64
	// limit is the first part that does not get through.
	limit int64
}

func (w watched) Stage(ctx context.Context, id tree.ID, staged protocol.Staged, index int, part []byte) error {
	if int64(index) >= w.limit {
		return protocol.ErrUnavailable
	}
	err := w.Service.Stage(context.WithoutCancel(ctx), id, staged, index, part)
	if err == nil {
		w.parts.Add(1)
	}
	return err
}

func TestStagedBatchOutlivesItsLeader(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3).start()
	v := g[0].create("v", protocol.Settings{})
	leader, followers := g.settle()
	// Its rows are too many for one entry of the log.
	b := untar(40_000, must(retried(t, func() (content.Ref, error) { return save(t.Context(), leader.Chunks(v.ID), "x") }))(t))
	total := int64(b.StagedAs(b.Encode()).Parts())

	var parts atomic.Int64
	for parts.Load() < total/2 {
		_, err := protocol.Commit(t.Context(), watched{followers[0], &parts, total / 2}, v.ID, b)
		wantError(t, err, protocol.ErrUnavailable, "")
	}
	leader.stop()
	if state := followers[1].volume("v"); state.Stamp != v.Stamp || state.Objects != 1 {
		t.Fatalf("before the commit the volume is %+v", state)
	}
	outcome := must(retried(t, func() (protocol.Outcome, error) {
		return protocol.Commit(t.Context(), watched{followers[1], &parts, total}, v.ID, b)
	}))(t)
	if outcome.Stamp != v.Stamp+1 || len(outcome.Refusals) > 0 || parts.Load() > total {
		t.Errorf("%d calls for %d parts give the stamp %d and %d refusals", parts.Load(), total, outcome.Stamp, len(outcome.Refusals))
	}
	if state := leader.start().volume("v"); state.Bytes < 19_900 {
		t.Errorf("after the commit the volume is %+v", state)
	}
	g.wantIdentical()
}

func TestLargeCommitOutlastsItsCall(t *testing.T) {
	t.Parallel()
	m := newMember(t, "a").start()
	v := m.create("v", protocol.Settings{})
	b := untar(40_000, content.Ref{})
	data := b.Encode()
	staged := b.StagedAs(data)
	for index := range staged.Parts() {
		check(t, m.Stage(t.Context(), v.ID, staged, index, data[index*protocol.PartBytes:][:staged.PartSize(index)]))
	}
	eventually(t, "a call that lasts far less than the commit has the outcome", func() error {
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		_, _, err := m.CommitStaged(ctx, v.ID, staged)
		return err
	})
	if state := m.volume("v"); state.Stamp != v.Stamp+1 {
		t.Errorf("the volume is %+v", state)
	}
}

func TestChunksOfALongUploadOutlastTheirGrace(t *testing.T) {
	t.Parallel()
	const grace = 2 * time.Second
	m := newMember(t, "a")
	m.config.UploadGrace = grace
	v := m.start().create("v", protocol.Settings{})
	refs := map[string]content.Ref{}
	put := func(data string) content.Ref { return must(save(t.Context(), m.Chunks(v.ID), data))(t) }
	isKept := func(ref content.Ref) bool {
		m.scrub()
		_, err := m.read(v, ref) // unlike Has, this does not renew the grace
		return !errors.Is(err, content.ErrMissing)
	}
	abandoned := put("never committed")
	for began := time.Now(); time.Since(began) < 2*grace; {
		name := fmt.Sprint(len(refs))
		refs[name] = put(name)
	}
	if !isKept(abandoned) {
		t.Error("the start of the upload has been collected")
	}
	if outcome := must(protocol.Commit(t.Context(), m, v.ID, batch(nil, refs)))(t); len(outcome.Refusals) > 0 {
		t.Fatalf("%d records are refused", len(outcome.Refusals))
	}
	if isKept(abandoned) {
		t.Error("garbage outlasts the commit that ends the upload")
	}

	for began := time.Now(); time.Since(began) < grace/2; {
		abandoned = put("its node has gone")
	}
	eventually(t, "an upload that has stopped is collected", func() error {
		if isKept(abandoned) {
			return errors.New("it is kept")
		}
		return nil
	})
}

func TestServingRaisesTheFormatOfOldData(t *testing.T) {
	t.Parallel()
	m := newMember(t, "a").start()
	m.create("v", protocol.Settings{})
	v := m.write("v", files{"f": "old"})
	m.stop()
	stamp := filepath.Join(m.config.DataDir, datadir.StampName)
	check(t, os.WriteFile(stamp, []byte("kubecoda data 1\n"), 0o600))
	if m.fsck(); string(must(os.ReadFile(stamp))(t)) != "kubecoda data 1\n" {
		t.Error("a check has raised the format")
	}
	m.start().wantFiles(v, files{"f": "old"})
	if got := string(must(os.ReadFile(stamp))(t)); got != "kubecoda data 2\n" {
		t.Errorf("the directory is stamped %q", got)
	}
}

// BenchmarkLargeCommit includes the node's encoding, and staging over loopback.
func BenchmarkLargeCommit(b *testing.B) {
	for _, records := range []int{20_000, 200_000} {
		b.Run(fmt.Sprint(records), func(b *testing.B) {
			m := newMember(b, "a").start()
			for i := 0; b.Loop(); i++ {
				v := m.create(fmt.Sprint("v", i), protocol.Settings{})
				must(protocol.Commit(b.Context(), m, v.ID, untar(records, must(save(b.Context(), m.Chunks(v.ID), "x"))(b))))(b)
			}
		})
	}
}
