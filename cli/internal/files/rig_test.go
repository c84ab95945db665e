package files

import (
	"context"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/testdata/vicetest"
)

// rig is a Vice in memory with one volume, and a local directory in which the test runs.
type rig struct {
	protocol.Service
	t *testing.T

	// budget is how many more bytes of chunks pass before the link fails for good. moved counts them.
	budget, moved atomic.Int64
	// lost is a chunk that Vice no longer has.
	lost content.Ref
	// beforeCommit runs once, when the next batch arrives.
	beforeCommit func()
}

func newRig(t *testing.T, settings protocol.Settings) *rig {
	db, err := kv.OpenMemory()
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	r := &rig{Service: vicetest.New(db, time.Now), t: t}
	_, err = r.CreateVolume(t.Context(), "v", settings)
	check(t, err)
	r.mendLink()
	t.Chdir(t.TempDir())
	return r
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (r *rig) mendLink() { r.budget.Store(1 << 60) }

func (r *rig) Reintegrate(ctx context.Context, id tree.ID, batch protocol.Batch) (protocol.Outcome, error) {
	if run := r.beforeCommit; run != nil {
		r.beforeCommit = nil
		run()
	}
	return r.Service.Reintegrate(ctx, id, batch)
}

func (r *rig) Chunks(id tree.ID) content.Store { return link{r.Service.Chunks(id), r} }

type link struct {
	content.Store
	r *rig
}

func (link) Pace(bool) content.Pace { return content.Pace{CallBytes: content.MaxChunk, Calls: 2} }

func (l link) carry(ref content.Ref) error {
	switch {
	case ref == l.r.lost:
		return content.ErrMissing
	case ref.Level > 0:
	case l.r.budget.Add(-ref.Size) < 0:
		return protocol.ErrUnavailable
	default:
		l.r.moved.Add(ref.Size)
	}
	return nil
}

func (l link) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	for _, ref := range refs {
		if err := l.carry(ref); err != nil {
			return nil, err
		}
	}
	return l.Store.Get(ctx, refs)
}

func (l link) Put(ctx context.Context, chunks []content.Chunk) error {
	for _, chunk := range chunks {
		if err := l.carry(chunk.Ref); err != nil {
			return err
		}
	}
	return l.Store.Put(ctx, chunks)
}

// open returns the volume as a new command would.
func (r *rig) open() *transfer.Volume {
	r.t.Helper()
	dial := func(context.Context) (protocol.Service, func(), error) { return r, func() {}, nil }
	v, err := transfer.Open(r.t.Context(), dial, "v", transfer.Options{Patience: time.Nanosecond})
	check(r.t, err)
	return v
}

func (r *rig) tryUp(source, target string) (transfer.Progress, error) {
	return Upload(r.t.Context(), r.open(), []string{source}, target, UploadOptions{})
}

func (r *rig) tryDown(source, target string) (transfer.Progress, error) {
	return Download(r.t.Context(), r.open(), []string{source}, target, nil)
}

func (r *rig) up(source, target string) transfer.Progress {
	r.t.Helper()
	return r.whole(r.tryUp(source, target))
}

func (r *rig) down(source, target string) {
	r.t.Helper()
	r.whole(r.tryDown(source, target))
}

func (r *rig) whole(progress transfer.Progress, err error) transfer.Progress {
	r.t.Helper()
	if err != nil || progress.Bytes != progress.Total {
		r.t.Fatalf("the copy ended at %+v: %v", progress, err)
	}
	return progress
}

// cost returns the bytes of chunks that travel while work runs.
func (r *rig) cost(work func()) int64 {
	before := r.moved.Load()
	work()
	return r.moved.Load() - before
}

func (r *rig) write(name, contents string) {
	r.t.Helper()
	check(r.t, os.MkdirAll(filepath.Dir(name), 0o755))
	check(r.t, os.WriteFile(name, []byte(contents), 0o644))
}

func (r *rig) stat(name string) tree.Object {
	r.t.Helper()
	o, err := Lstat(r.t.Context(), r.open(), name)
	check(r.t, err)
	return o
}

func (r *rig) cat(name string) string {
	r.t.Helper()
	var contents strings.Builder
	check(r.t, Cat(r.t.Context(), r.open(), name, &contents))
	return contents.String()
}

// remoteNames returns the paths of all in the volume.
func (r *rig) remoteNames() (names []string) {
	r.t.Helper()
	check(r.t, Walk(r.t.Context(), r.open(), tree.Root, func(dir string, entries []transfer.Entry) error {
		for _, entry := range entries {
			names = append(names, filepath.Join(dir, entry.Name))
		}
		return nil
	}))
	return names
}

// describe returns all that a copy keeps of a local tree.
func (r *rig) describe(top string) map[string]string {
	r.t.Helper()
	all := map[string]string{}
	check(r.t, filepath.Walk(top, func(name string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		what, _ := os.Readlink(name)
		if info.Mode().IsRegular() {
			data, err := os.ReadFile(name)
			check(r.t, err)
			what = fmt.Sprint(len(data), content.LeafOf(data).Hash)
		}
		all[name[len(top):]] = fmt.Sprint(info.Mode(), " ", info.ModTime().UnixNano(), " ", what)
		return nil
	}))
	return all
}

func (r *rig) wantSame(want, got string) {
	r.t.Helper()
	if diff := cmp.Diff(r.describe(want), r.describe(got)); diff != "" {
		r.t.Errorf("the trees differ (-%s +%s):\n%s", want, got, diff)
	}
}

func noise(seed byte, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return string(data)
}
