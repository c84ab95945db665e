package csi

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"k8s.io/client-go/kubernetes"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/agent"
	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/csi/internal/enrol"
	"github.com/kubecoda/kubecoda/csi/internal/monitor"
	"github.com/kubecoda/kubecoda/csi/internal/peers"
	"github.com/kubecoda/kubecoda/csi/internal/publisher"
	"github.com/kubecoda/kubecoda/csi/internal/readiness"
	"github.com/kubecoda/kubecoda/csi/internal/reconcile"
	"github.com/kubecoda/kubecoda/csi/internal/report"
	"github.com/kubecoda/kubecoda/csi/internal/takeover"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/version"
	"github.com/kubecoda/kubecoda/venus"
)

// plugin joins the parts that run on a node.
type plugin struct {
	Config

	venus      *venus.Venus
	catalog    *catalog.Catalog
	monitor    *monitor.Monitor
	enroller   *enrol.Enroller
	publisher  *publisher.Publisher
	reconciler *reconcile.Reconciler
	readiness  *readiness.Tracker
}

func (p *plugin) open() error {
	clientset, err := kubernetes.NewForConfig(p.Kubernetes)
	if err != nil {
		return err
	}
	p.catalog = catalog.Open(filepath.Join(p.StateDir, "catalog.json"), p.Logger)
	if err := makeTLSDirs(p.catalog.Volumes()); err != nil {
		return err
	}
	// Until the publisher has read its records, any claim may have a pod.
	var pods atomic.Pointer[publisher.Publisher]
	p.Venus.IsClaimInUse = func(volume, claim string) bool { return pods.Load() == nil || pods.Load().IsClaimInUse(volume, claim) }
	if p.venus, err = venus.Start(p.Venus); err != nil {
		return err
	}
	owners := catalog.OpenOwners(filepath.Join(p.StateDir, "owners.json"), p.Logger)
	nodes := takeover.Nodes{Kubernetes: clientset, Log: p.Logger}
	if p.publisher, err = publisher.New(p.StateDir, p.venus, p.catalog, owners, nodes.IsGone, p.Logger); err != nil {
		return err
	}
	pods.Store(p.publisher)
	p.monitor = monitor.New(p.Venus.CacheDir)
	p.reconciler = reconcile.New(reconcile.Config{Venus: p.venus, Catalog: p.catalog, Owners: owners, Publisher: p.publisher, Monitor: p.monitor, Log: p.Logger})
	p.readiness = readiness.New(readiness.Config{
		Path: filepath.Join(p.StateDir, "hoards.json"), Venus: p.venus, Catalog: p.catalog, Reconciler: p.reconciler, Monitor: p.monitor, Log: p.Logger,
	})
	p.enroller = enrol.New(enrol.Config{
		Kubernetes: clientset, Node: p.Node, Dir: filepath.Join(p.StateDir, "tls"),
		IsRefused: p.isRefused, Enrolled: p.reconciler.Retry, Log: p.Logger,
	})
	return nil
}

func (p *plugin) run(ctx context.Context, listener net.Listener) error {
	watcher, err := agent.New(ctx, agent.Config{
		Kubernetes: p.Kubernetes, Node: p.Node, TLSDir: p.enroller.Dir, Insecure: p.Venus.Insecure, Log: p.Logger,
	})
	if err != nil {
		return fmt.Errorf("start the node agent: %w", err)
	}
	metrics := newNodeMetrics(p)
	server := grpc.NewServer(grpc.WaitForHandlers(true), grpc.ChainUnaryInterceptor(metrics.count, p.translatePaths))
	csipb.RegisterIdentityServer(server, identityService{})
	csipb.RegisterNodeServer(server, &nodeService{
		name: p.Node, podsDir: filepath.Join(p.KubeletDir, "pods"),
		publisher: p.publisher, catalog: p.catalog, enroller: p.enroller, monitor: p.monitor, readiness: p.readiness, log: p.Logger,
	})

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return serve(ctx, server, listener) })
	group.Go(func() error { return metrics.serve(ctx, p.MetricsAddress) })
	group.Go(func() error { p.publisher.Restore(ctx); return nil })
	group.Go(func() error { p.reconciler.Run(ctx); return nil })
	group.Go(func() error { takeover.Retire(ctx, p.venus, p.publisher, p.reconciler.Retry, p.Logger); return nil })
	group.Go(func() error { p.serveHost(ctx); return nil })
	group.Go(func() error { p.readiness.Run(ctx); return nil })
	group.Go(func() error { p.enroller.Run(ctx); return nil })
	group.Go(func() error { return p.awaitFailure(ctx) })
	group.Go(func() error { return watcher.Run(ctx, p.update) })
	group.Go(func() error {
		return report.Run(ctx, report.Config{
			Kubernetes: p.Kubernetes, Node: p.Node, Interval: p.ReportInterval, Log: p.Logger,
			Peers: peers.Open(filepath.Join(p.StateDir, "peers.json"), p.venus, p.Logger).Replace,
			Source: &report.Surveyor{
				Venus: p.venus, Catalog: p.catalog, Publisher: p.publisher, Reconciler: p.reconciler, Readiness: p.readiness, Enroller: p.enroller, Monitor: p.monitor,
				Constants: v1alpha1.NodeReport{
					Version: version.String(), PeerAddress: p.Venus.PeerListen, Cache: v1alpha1.CacheReport{LimitBytes: p.Venus.CacheSize},
				},
			},
		})
	})
	return group.Wait()
}

// awaitFailure ends the plugin if its cache turns out damaged. The next one sets that aside.
func (p *plugin) awaitFailure(ctx context.Context) error {
	select {
	case err := <-p.venus.Failed():
		return err
	case <-ctx.Done():
		return nil
	}
}

func (p *plugin) update(view agent.View) error {
	p.enroller.Follow(view.Groups)
	defer p.reconciler.Refresh()
	defer p.readiness.Refresh()
	err := takeover.NoteStanding(filepath.Join(p.StateDir, "standing.json"), view.Standing, p.venus.DoubtReservations)
	return errors.Join(err, makeTLSDirs(view.Volumes), p.catalog.Replace(view.Volumes))
}

// makeTLSDirs is for Venus, which waits for a certificate only in a directory that exists.
func makeTLSDirs(volumes catalog.Volumes) error {
	for _, volume := range volumes {
		if volume.TLSDir != "" {
			if err := os.MkdirAll(volume.TLSDir, 0o700); err != nil {
				return err
			}
		}
	}
	return nil
}

// isRefused asks about the volumes that use the certificate in tlsDir.
func (p *plugin) isRefused(ctx context.Context, tlsDir string) bool {
	cached := p.venus.Volumes()
	for _, volume := range p.catalog.Volumes() {
		if volume.TLSDir != tlsDir {
			continue
		}
		if errors.Is(p.reconciler.Failure(volume.Name), protocol.ErrCertificate) {
			return true
		}
		if slices.Contains(cached, volume.Name) {
			if status, err := p.monitor.Status(ctx, volume.Name); err == nil && status.CertificateRefused {
				return true
			}
		}
	}
	return false
}

func (p *plugin) isIdle() bool { return len(p.publisher.Uses()) == 0 }

// close leaves no mount behind unless a pod may have it.
func (p *plugin) close() error {
	switch {
	case p.venus == nil:
		return nil
	case p.publisher != nil && p.isIdle():
		return p.venus.Close()
	}
	ctx, cancel := context.WithTimeout(context.Background(), handOverTimeout)
	defer cancel()
	return p.venus.Leave(ctx)
}
