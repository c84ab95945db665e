package service_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/callback"
	"github.com/kubecoda/kubecoda/vice/internal/service"
)

// directLog commits straight to the store.
type directLog struct{ db *kv.DB }

func (directLog) Barrier(context.Context) error { return nil }

func (l directLog) Commit(_ context.Context, _ []tree.ID, prepare func() (kv.Changes, error)) error {
	changes, err := prepare()
	if err != nil {
		return err
	}
	return l.db.Update(nil, func(tx *kv.Tx) error {
		tx.Replay(changes)
		return nil
	})
}

// interruptedChunks calls interrupt, if it is set, before the next read.
type interruptedChunks struct {
	content.Memory
	interrupt func()
}

func (c *interruptedChunks) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	if interrupt := c.interrupt; interrupt != nil {
		c.interrupt = nil
		interrupt()
	}
	return c.Memory.Get(ctx, refs)
}

func TestMergeHoldsUpNoCommitAndMissesNone(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	db, err := kv.OpenMemory()
	check(t, err)
	defer db.Close()
	chunks, mint := new(interruptedChunks), tree.NewMint()
	vice := service.New(service.Config{
		DB: db, Log: directLog{db}, Callbacks: new(callback.Promises), Mint: mint, Now: time.Now, LeadsSince: func() time.Time { return time.Time{} },
		Chunks: func(tree.ID) content.Store { return chunks },
	})
	v, err := vice.CreateVolume(ctx, "v", protocol.Settings{Resolvers: []protocol.ResolverRule{{Glob: "*", Resolver: protocol.Append}}})
	check(t, err)
	file := mint.Next()
	commit := func(r tree.Record) {
		r.ID, r.Object, r.Kind = mint.Next(), file, tree.File
		_, err := vice.Reintegrate(ctx, v.ID, protocol.Batch{ID: tree.NewMint().Next(), Node: "n", Records: []tree.Record{r}})
		check(t, err)
	}
	store := func(seen content.Ref, text string) content.Ref {
		ref, err := content.Save(ctx, chunks, strings.NewReader(text), int64(len(text)))
		check(t, err)
		commit(tree.Record{Op: tree.OpStore, Content: ref, Seen: tree.Seen{Content: seen}})
		return ref
	}
	commit(tree.Record{Op: tree.OpCreate, To: tree.Link{Dir: tree.Root, Name: "log"}})
	base := store(content.Ref{}, "base\n")
	first := store(base, "base\nfirst\n")

	chunks.interrupt = func() { store(first, "base\nfirst\nmeanwhile\n") }
	store(base, "base\nmerged\n")

	listing, err := vice.List(ctx, v.ID, tree.Root, 0)
	check(t, err)
	got, err := content.ReadAll(ctx, chunks, listing.Objects[1].Content)
	check(t, err)
	if want := "base\nfirst\nmeanwhile\nmerged\n"; len(listing.Objects) != 2 || string(got) != want {
		t.Errorf("the volume has %d files, and the first has %q; want only %q", len(listing.Objects)-1, got, want)
	}
}
