package csi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"

	"time"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"k8s.io/client-go/rest"
	registrationpb "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"github.com/kubecoda/kubecoda/csi/internal/agent"
	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/csi/internal/publisher"
	"github.com/kubecoda/kubecoda/venus"
)

const driverName = "csi.kubecoda.io"

// Config configures the plugin. Its directories are absolute, and kubelet sees
// them at the same paths.
type Config struct {
	// Kubernetes reaches the API server, when that can be reached.
	Kubernetes *rest.Config
	// Node is the name of this node.
	Node string
	// KubeletDir is kubelet's root directory.
	KubeletDir string
	// StateDir holds Venus's cache, the catalog and the volumes' mounts.
	StateDir string
	// These four are those of venus.Config.
	CacheSize       int64
	DisconnectAfter time.Duration
	TLSDir          string
	Insecure        bool
	// Logger is slog's default if nil.
	Logger *slog.Logger
}

func (cfg Config) validate() error {
	switch {
	case cfg.Node == "":
		return errors.New("the plugin needs the name of its node")
	case !filepath.IsAbs(cfg.KubeletDir):
		return fmt.Errorf("kubelet's directory %q is not an absolute path", cfg.KubeletDir)
	case !filepath.IsAbs(cfg.StateDir):
		return fmt.Errorf("the state directory %q is not an absolute path", cfg.StateDir)
	}
	if _, err := os.Stat(filepath.Dir(cfg.registrationSocket())); err != nil {
		return fmt.Errorf("%s is not kubelet's root directory: %w", cfg.KubeletDir, err)
	}
	return nil
}

func (cfg Config) csiSocket() string {
	return filepath.Join(cfg.KubeletDir, "plugins", driverName, "csi.sock")
}

func (cfg Config) registrationSocket() string {
	return filepath.Join(cfg.KubeletDir, "plugins_registry", driverName+"-reg.sock")
}

// Run serves kubelet until ctx ends. It starts without the network. Pods' mounts
// stay in place when it returns, dead until the next Run restores them.
func Run(ctx context.Context, cfg Config) (err error) {
	if err := cfg.validate(); err != nil {
		return err
	}
	log := cmp.Or(cfg.Logger, slog.Default())
	watcher, err := agent.New(ctx, cfg.Kubernetes, log)
	if err != nil {
		return fmt.Errorf("start the node agent: %w", err)
	}

	// Venus locks its cache, so it goes first: all that follows would disturb a
	// plugin that is already running.
	v, err := venus.Start(venus.Config{
		CacheDir:        filepath.Join(cfg.StateDir, "cache"),
		CacheSize:       cfg.CacheSize,
		DisconnectAfter: cfg.DisconnectAfter,
		Node:            cfg.Node,
		TLSDir:          cfg.TLSDir,
		Insecure:        cfg.Insecure,
		Logger:          log,
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, v.Close()) }()

	known := catalog.Open(filepath.Join(cfg.StateDir, "catalog.json"), log)
	mounts, err := publisher.New(cfg.StateDir, v, known, log)
	if err != nil {
		return err
	}

	csiServer := grpc.NewServer(grpc.WaitForHandlers(true))
	csipb.RegisterIdentityServer(csiServer, identityService{})
	csipb.RegisterNodeServer(csiServer, &nodeService{
		name:      cfg.Node,
		podsDir:   filepath.Join(cfg.KubeletDir, "pods"),
		publisher: mounts,
		log:       log,
	})
	registrationServer := grpc.NewServer()
	registrationpb.RegisterRegistrationServer(registrationServer, registrationService{endpoint: cfg.csiSocket(), log: log})

	// kubelet dials the first socket as soon as it sees the second.
	csiListener, err := listen(ctx, cfg.csiSocket())
	if err != nil {
		return err
	}
	registrationListener, err := listen(ctx, cfg.registrationSocket())
	if err != nil {
		return errors.Join(err, csiListener.Close())
	}

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return serve(ctx, csiServer, csiListener) })
	group.Go(func() error { return serve(ctx, registrationServer, registrationListener) })
	group.Go(func() error { mounts.Run(ctx); return nil })
	group.Go(func() error {
		return watcher.Run(ctx, func(volumes catalog.Volumes) error {
			defer mounts.Refresh()
			return known.Replace(volumes)
		})
	})
	return group.Wait()
}

// listen replaces the socket that a crash may have left at path.
func listen(ctx context.Context, path string) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return nil, err
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return new(net.ListenConfig).Listen(ctx, "unix", path)
}

// serve returns once ctx has ended and the server has stopped.
func serve(ctx context.Context, server *grpc.Server, listener net.Listener) error {
	defer server.Stop()
	defer context.AfterFunc(ctx, server.Stop)()
	if err := server.Serve(listener); !errors.Is(err, grpc.ErrServerStopped) {
		return err
	}
	return nil
}
