package service_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/testdata/vicetest"
)

func TestFileCallbacksAreBounded(t *testing.T) {
	db, err := kv.OpenMemory()
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	vice := vicetest.New(db, time.Now)
	state, err := vice.CreateVolume(t.Context(), "v", protocol.Settings{})
	if err != nil {
		t.Fatal(err)
	}
	if err := vice.WatchFiles(t.Context(), state.ID, 0, make([]tree.ID, coherence.MaxObjects+1), nil); !errors.Is(err, protocol.ErrInvalid) {
		t.Errorf("too many objects give %v", err)
	}

	// Each node is behind by the commit that made the root, which it does not watch.
	var watching sync.WaitGroup
	ctx, stop := context.WithCancel(t.Context())
	isSpared := func(ctx context.Context) bool {
		notices := make(chan protocol.Break, 1)
		watching.Go(func() {
			_ = vice.WatchFiles(ctx, state.ID, 0, make([]tree.ID, coherence.MaxObjects), func(b protocol.Break) { notices <- b })
		})
		return (<-notices).Quiet == state.Stamp
	}
	held := 0
	for held < 100 && isSpared(ctx) {
		held++
	}
	if held != 64 {
		t.Errorf("%d nodes got file callbacks before one got a volume callback, want 64", held)
	}
	stop()
	watching.Wait()

	ctx, stop = context.WithCancel(t.Context())
	defer watching.Wait()
	defer stop()
	if !isSpared(ctx) {
		t.Error("callbacks that have ended still count")
	}
}
