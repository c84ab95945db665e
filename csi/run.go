package csi

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"k8s.io/apimachinery/pkg/util/wait"

	"github.com/kubecoda/kubecoda/csi/internal/kubeletdir"
	"github.com/kubecoda/kubecoda/csi/internal/shift"
	"github.com/kubecoda/kubecoda/internal/probe"
)

const (
	// These are the longest that programs wait for a new plugin that hangs at its start, and for an
	// old one that hangs as it hands over.
	trialStartTimeout    = 30 * time.Second
	trialHandOverTimeout = time.Minute
	// dyingTime is how long the socket of a plugin that has been killed may outlast its locks.
	dyingTime = 2 * time.Second
)

// Run serves kubelet until ctx ends and a successor has replaced it; see package shift. It starts
// without the network. Pods' mounts stay with the keeper when it returns, and wait for the next Run.
// The process must end if it fails.
func Run(ctx context.Context, cfg Config) error {
	// A hand-over makes programs wait, so whatever can be checked before it is.
	if err := cfg.complete(); err != nil {
		return err
	}
	health := &health{socket: cfg.csiSocket()}
	turns, err := shift.Open(shift.Config{
		Dir: cfg.StateDir, StartTimeout: trialStartTimeout, Trial: cfg.Trial, Patience: cfg.AwaitSuccessor, Log: cfg.Logger,
		HandOverTimeout: trialHandOverTimeout,
		Start:           func(onTrial bool) (shift.Plugin, error) { return startTurn(cfg, onTrial, health) },
	})
	if err != nil {
		return err
	}
	ready := func(ctx context.Context) error { return errors.Join(turns.Ready(), health.check(ctx)) }
	stopProbes, err := probe.Start(ctx, cfg.ProbeAddress, ready, health.check, cfg.Logger)
	if err != nil {
		turns.Close()
		return err
	}
	defer stopProbes()
	// After a failure the cache may still be open, so the locks are left to go with the process.
	if err := turns.Run(ctx); err != nil {
		return err
	}
	turns.Close()
	return nil
}

// turn is the plugin as package shift sees it.
type turn struct {
	*plugin

	listener net.Listener
	health   *health
}

func startTurn(cfg Config, onTrial bool, health *health) (shift.Plugin, error) {
	// The lock on the state directory does not keep out a plugin that has another.
	if staysInUse(cfg.csiSocket()) {
		return nil, fmt.Errorf("another plugin serves this node, and its state directory is not %s; to move the cache, "+
			"drain the node, wait for `kubectl coda sync`, and delete the node's old plugin and keeper pods", cfg.StateDir)
	}
	cfg.Venus.MustResume = onTrial
	t := &turn{plugin: &plugin{Config: cfg}, health: health}
	err := t.open()
	if err == nil {
		t.listener, err = listen(context.Background(), cfg.csiSocket())
	}
	if err != nil {
		return nil, errors.Join(err, t.close())
	}
	return t, nil
}

// staysInUse reports whether some process listens at socket, and is not just ending.
func staysInUse(socket string) bool {
	return wait.PollUntilContextTimeout(context.Background(), dyingTime/100, dyingTime, true, func(context.Context) (bool, error) {
		conn, err := net.Dial("unix", socket)
		if err == nil {
			_ = conn.Close() // Nothing was sent.
		}
		return err != nil, nil
	}) != nil
}

func (t *turn) Serve(ctx context.Context) error {
	defer t.listener.Close()
	t.health.setServing(ctx)
	return t.run(ctx, t.listener)
}

func (t *turn) Close() error { return t.close() }

func (t *turn) CanHandOver() bool { return t.isIdle() || t.venus.HasKeeper() }

// IsNeeded tells an upgrade from a removal by the keeper, which only a removal stops.
func (t *turn) IsNeeded() bool {
	_, err := os.Stat(t.keeperSocket())
	return err == nil || !t.isIdle()
}

// health checks that the plugin answers kubelet whenever it has the work. It does not ask about
// Vice or the API server: offline is a healthy state.
type health struct {
	socket string

	mu sync.Mutex
	// serving is nil before the first turn, and has ended between turns.
	serving context.Context
}

func (h *health) setServing(ctx context.Context) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.serving = ctx
}

func (h *health) check(ctx context.Context) error {
	h.mu.Lock()
	serving := h.serving
	h.mu.Unlock()
	isServing := func() bool { return serving != nil && serving.Err() == nil }
	if !isServing() {
		return nil
	}
	// The turn may have ended during the call.
	if err := callProbe(ctx, h.socket); isServing() {
		return err
	}
	return nil
}

// translatePaths lets kubelet and the plugin have different paths for kubelet's root directory.
func (d Dirs) translatePaths(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	switch req := request.(type) {
	case *csipb.NodePublishVolumeRequest:
		req.TargetPath = kubeletdir.Translate(d.KubeletDir, req.GetTargetPath())
	case *csipb.NodeUnpublishVolumeRequest:
		req.TargetPath = kubeletdir.Translate(d.KubeletDir, req.GetTargetPath())
	case *csipb.NodeGetVolumeStatsRequest:
		req.VolumePath = kubeletdir.Translate(d.KubeletDir, req.GetVolumePath())
	}
	return handle(ctx, request)
}
