package csi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/csi/internal/hostmount"
	"github.com/kubecoda/kubecoda/csi/internal/standin"
)

// HostConfig says which volumes a node's static pods and services get.
type HostConfig struct {
	// StateDir is the plugin's.
	StateDir string
	// LinkDir gets a link NAMESPACE/NAME to each volume. It must be in memory, as /run is.
	LinkDir string
	// Volumes are NAMESPACE/NAME, each of which may end in :ro.
	Volumes []string
	// StandInArgs make the program call RunStandIn for StateDir.
	StandInArgs []string
	// Logger is slog's default if nil.
	Logger *slog.Logger
}

// hostDir holds the host's mounts, and the stand-in.
func (d Dirs) hostDir() string { return filepath.Join(d.StateDir, "host") }

// RunHost keeps volumes mounted for the host until ctx ends. They are the plugin's mounts,
// and while there is no plugin, those of a stand-in that has the same cache. With no
// volumes, it has the plugin unmount those that the host has, and returns.
func RunHost(ctx context.Context, cfg HostConfig) error {
	dirs, log := Dirs{StateDir: filepath.Clean(cfg.StateDir)}, cmp.Or(cfg.Logger, slog.Default())
	client := hostmount.Client{Dir: dirs.hostDir(), LinkDir: cfg.LinkDir, Log: log}
	for _, text := range cfg.Volumes {
		volume, err := hostmount.Parse(text)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(client.Volumes, func(other hostmount.Volume) bool { return other.String() == volume.String() }) {
			return fmt.Errorf("CodaVolume %s is named twice", volume)
		}
		client.Volumes = append(client.Volumes, volume)
	}
	lock, err := lockHost(dirs)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := makeLinkDir(cfg.LinkDir); err != nil {
		return err
	}
	if len(client.Volumes) == 0 {
		return client.Ask(ctx)
	}

	supervisor := standin.Supervisor{
		Dir: dirs.hostDir(), Args: cfg.StandInArgs, NodesKeeper: dirs.keeperSocket(), Log: log,
		HasPlugin: func(ctx context.Context) bool { return hostmount.IsServed(ctx, dirs.hostDir()) },
	}
	var parts sync.WaitGroup
	parts.Go(func() { client.Run(ctx) })
	parts.Go(func() { supervisor.Run(ctx) })
	parts.Wait()
	return nil
}

// lockHost keeps out a second RunHost, which would unmount the volumes of the first.
func lockHost(dirs Dirs) (*os.File, error) {
	if _, err := os.Stat(dirs.StateDir); err != nil || !filepath.IsAbs(dirs.StateDir) {
		return nil, fmt.Errorf("%q is not the absolute path of the node plugin's state directory; give the chart's node.cache.path as --state-dir", dirs.StateDir)
	}
	if err := os.MkdirAll(dirs.hostDir(), 0o755); err != nil {
		return nil, err
	}
	lock, err := os.OpenFile(filepath.Join(dirs.hostDir(), "lock"), os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	if unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
		return nil, errors.Join(errors.New("another `coda csi host` is running on this node; one names all the host's volumes"), lock.Close())
	}
	return lock, nil
}

func makeLinkDir(dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	var fs unix.Statfs_t
	if err := unix.Statfs(dir, &fs); err != nil {
		return err
	}
	if fs.Type != unix.TMPFS_MAGIC {
		return fmt.Errorf("%s is not on a tmpfs, so after a reboot its links would lead to the node's disk; choose a directory under the host's /run", dir)
	}
	return nil
}

// serveHost mounts what RunHost asks for, until ctx ends. Pods do not depend on that,
// so a failure is only logged.
func (p *plugin) serveHost(ctx context.Context) {
	settings := p.Config
	settings.Kubernetes, settings.Logger, settings.Venus.Logger = nil, nil, nil
	own := &standin.Copy{Dir: p.hostDir(), Settings: settings}
	var refreshing sync.WaitGroup
	defer refreshing.Wait()
	refreshing.Go(func() {
		if err := own.Refresh(); err != nil {
			p.Logger.Error("Cannot leave a copy of the plugin for the host", "error", err)
		}
	})
	server := hostmount.Server{Dir: p.hostDir(), Publisher: p.publisher, Prepare: own.Keep}
	if err := server.Run(ctx); err != nil {
		p.Logger.Error("Cannot mount volumes for the host", "error", err)
	}
}
