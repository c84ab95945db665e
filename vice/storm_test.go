package vice

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
)

// backingOff is retried with the pauses that a node makes.
func backingOff[T any](t testing.TB, call func() (T, error)) (T, error) {
	t.Helper()
	deadline := time.Now().Add(5 * time.Minute)
	for pause := 200 * time.Millisecond; ; pause = min(2*pause, 8*time.Second) {
		if result, err := call(); !errors.Is(err, protocol.ErrUnavailable) || time.Now().After(deadline) {
			return result, err
		}
		time.Sleep(pause/2 + rand.N(pause))
	}
}

// storm has nodes connect at once, each with so many new files.
func storm(t testing.TB, g group, v protocol.Volume, nodes, each int) {
	t.Helper()
	var running sync.WaitGroup
	for n := range nodes {
		running.Go(func() {
			client := must(backingOff(t, func() (*rpc.Client, error) {
				return rpc.Dial(t.Context(), []string{g[n%len(g)].config.Listen}, insecure)
			}))(t)
			defer client.Close()
			ref := must(backingOff(t, func() (content.Ref, error) { return save(t.Context(), client.Chunks(v.ID), noise(uint64(n), 4<<10)) }))(t)
			refs := map[string]content.Ref{}
			for i := range each {
				refs[fmt.Sprint(n, "-", i)] = ref
			}
			b := batch(nil, refs)
			must(backingOff(t, func() (protocol.Outcome, error) { return client.Reintegrate(t.Context(), v.ID, b) }))(t)
		})
	}
	running.Wait()
}

func TestStormDrainsExactlyOnce(t *testing.T) {
	g := newGroup(t, 3).start()
	v := g[0].create("v", protocol.Settings{})
	storm(t, g, v, 150, 10)
	if after := g[0].volume("v"); after.Objects != 1+150*10 || after.Stamp != v.Stamp+150 {
		t.Errorf("after the storm the volume is %+v", after)
	}
}

// BenchmarkStorm is 1,000 nodes with 100 records each. Its memory is that of
// the three members and all the nodes together.
func BenchmarkStorm(b *testing.B) {
	g := newGroup(b, 3).start()
	for i := 0; b.Loop(); i++ {
		storm(b, g, g[0].create(fmt.Sprint("v", i), protocol.Settings{}), 1000, 50)
	}
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	b.ReportMetric(float64(memory.Sys>>20), "MiB")
}

// startUpload declares an upload of size bytes, and sends nothing yet.
func startUpload(ctx context.Context, m *member, size int) grpc.ClientStream {
	conn := must(grpc.NewClient("passthrough:///"+m.config.Listen, grpc.WithNoProxy(), grpc.WithTransportCredentials(must(insecure.Credentials())(m.t))))(m.t)
	m.t.Cleanup(func() { check(m.t, conn.Close()) })
	ctx = metadata.AppendToOutgoingContext(ctx, "coda-bytes", fmt.Sprint(size))
	return must(conn.NewStream(ctx, &grpc.StreamDesc{}, vicepb.Vice_PutChunks_FullMethodName))(m.t)
}

func TestUploadsWaitTheirTurnAndHoldUpNothingElse(t *testing.T) {
	m := newMember(t, "a").start()
	m.create("v", protocol.Settings{})
	v := m.write("v", files{"f": "contents", "g": "more"})

	liar := startUpload(t.Context(), m, 10)
	check(t, liar.SendMsg(&vicepb.Chunks{Volume: v.ID[:]}))
	if err := liar.RecvMsg(&vicepb.Empty{}); status.Code(err) != codes.InvalidArgument {
		t.Errorf("a request above its declared size gave %v", err)
	}

	stalling, endStall := context.WithCancel(t.Context())
	defer endStall()
	for range 5 {
		startUpload(stalling, m, rpc.MaxMessage)
	}
	// Once the server has heard of them all, an upload is still waiting after
	// many fetches and a commit.
	var waiting chan error
	for tries := 0; len(waiting) > 0 || waiting == nil; {
		waiting = make(chan error, 1)
		go func(done chan<- error) {
			_, err := save(t.Context(), m.Chunks(v.ID), "waits")
			done <- err
		}(waiting)
		for range 50 {
			m.wantFiles(v, files{"f": "contents", "g": "more"})
		}
		if tries++; tries == 20 {
			t.Fatal("uploads do not wait")
		}
	}
	m.write("v", files{"g": ""})
	if len(waiting) > 0 {
		t.Error("the upload did not wait")
	}
	endStall()
	check(t, <-waiting)
}
