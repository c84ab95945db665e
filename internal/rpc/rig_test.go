package rpc

import (
	"context"
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/vice/testdata/vicetest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// wantError fails unless err has the kind, if one is given, and the text.
func wantError(t testing.TB, err, kind error, text string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Errorf("got the error %v; want %v with %q", err, kind, text)
	}
}

// newVice returns the real service, in memory, with one volume.
func newVice(t testing.TB) (Served, protocol.Volume) {
	t.Helper()
	db := must(kv.OpenMemory())
	t.Cleanup(func() { _ = db.Close() })
	vice, _ := vicetest.New(db, time.Now).(Served)
	return vice, must(vice.CreateVolume(t.Context(), "v", protocol.Settings{}))
}

func openGates() Gates {
	open := func(context.Context, string, int64) (func(), error) { return func() {}, nil }
	return Gates{Uploads: open, Batches: open, Fetches: open, Reading: open}
}

func openGuard() Guard {
	return Guard{Revoked: func(pki.Identity) error { return nil }, Refused: func(string, error) {}}
}

// listen runs server on loopback, and returns its address.
func listen(t testing.TB, server *grpc.Server) []string {
	t.Helper()
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return []string{listener.Addr().String()}
}

var plaintext = Security{Insecure: true}

func connect(t testing.TB, servers []string, security Security) *Client {
	t.Helper()
	client := must(Dial(t.Context(), servers, security))
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func serve(t testing.TB, vice Served) *Client {
	t.Helper()
	return connect(t, listen(t, must(NewServer(vice, plaintext, openGuard(), openGates()))), plaintext)
}
