package vice

import (
	"context"
	"fmt"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
)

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
