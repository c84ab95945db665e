package monitor_test

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/csi/internal/monitor"
	"github.com/kubecoda/kubecoda/internal/control"
)

func TestHungVolumeHoldsOneCall(t *testing.T) {
	var (
		dir, mux = t.TempDir(), http.NewServeMux()
		calls    atomic.Int32
		thaw     = make(chan struct{})
	)
	control.GetStatus.Handle(mux, func(_ context.Context, volume string, _ control.None) (control.Status, error) {
		if volume == "hung" {
			calls.Add(1)
			<-thaw
		}
		return control.Status{Volume: volume}, nil
	})
	listener, err := control.Listen(dir)
	if err != nil {
		t.Fatal(err)
	}
	server := &http.Server{Handler: mux}
	go func() { _ = server.Serve(listener) }()
	defer server.Close()

	m := monitor.New(dir)
	for range 50 {
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		_, err := m.Status(ctx, "hung")
		cancel()
		if err == nil || errors.Is(err, context.Canceled) {
			t.Fatalf("the hung volume gives %v", err)
		}
		if status, err := m.Status(t.Context(), "sound"); err != nil || status.Volume != "sound" {
			t.Fatalf("the other volume gives %+v (%v)", status, err)
		}
	}
	if got := calls.Load(); got != 1 {
		t.Errorf("Venus is left with %d calls", got)
	}
	close(thaw)
	if status, err := m.Status(t.Context(), "hung"); err != nil || status.Volume != "hung" {
		t.Errorf("once it answers, it gives %+v (%v)", status, err)
	}
}
