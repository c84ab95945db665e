package csi

import (
	"cmp"
	"context"
	"errors"
	"log/slog"

	"golang.org/x/sync/errgroup"
	"k8s.io/client-go/rest"

	"github.com/kubecoda/kubecoda/csi/internal/hostmount"
	"github.com/kubecoda/kubecoda/csi/internal/shift"
	"github.com/kubecoda/kubecoda/csi/internal/standin"
)

// RunStandIn does the last plugin's work for the host, without the API server or kubelet. It
// returns at once if there is a plugin, and otherwise when it has given way to one or ctx
// has ended. The process must then end. logger is slog's default if nil.
func RunStandIn(ctx context.Context, stateDir string, logger *slog.Logger) error {
	p, dir := new(plugin), Dirs{StateDir: stateDir}.hostDir()
	if err := standin.ReadSettings(dir, &p.Config); err != nil {
		return err
	}
	p.Logger = cmp.Or(logger, slog.Default())
	p.Venus.Logger, p.Venus.KeeperSocket, p.Venus.MustResume = p.Logger, standin.KeeperSocket(dir), false
	// The address for peers was that of the plugin's pod, and nothing here calls the API server.
	p.Venus.PeerListen, p.Kubernetes = "", new(rest.Config)
	return shift.StandIn(ctx, stateDir, func() (shift.Plugin, error) {
		if err := p.open(); err != nil {
			return nil, errors.Join(err, p.close())
		}
		return standIn{p, ctx}, nil
	})
}

// standIn is the plugin as shift.StandIn sees it.
type standIn struct {
	*plugin

	// wanted ends when the supervisor is stopping.
	wanted context.Context
}

// Serve leaves the pods' records alone: it may not see kubelet's directory, and would take their mounts for gone.
func (s standIn) Serve(ctx context.Context) error {
	s.Logger.Info("Standing in for the node plugin")
	server := hostmount.Server{Dir: s.hostDir(), Publisher: s.publisher, Prepare: func(bool) error { return nil }}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return server.Run(ctx) })
	group.Go(func() error { s.reconciler.Run(ctx); return nil })
	group.Go(func() error { return s.awaitFailure(ctx) })
	return group.Wait()
}

// CanHandOver waits for the node's keeper, which is the only one that a plugin asks for the mounts.
func (s standIn) CanHandOver() bool {
	return standin.HasNodesKeeper(s.hostDir()) && s.venus.HasKeeper()
}

func (standIn) IsNeeded() bool { return true }

// Close leaves the mounts to the next Venus, unless their keeper is stopping along with the supervisor.
func (s standIn) Close() error {
	if s.wanted.Err() != nil && !standin.HasNodesKeeper(s.hostDir()) {
		return s.venus.Close()
	}
	return s.close()
}
