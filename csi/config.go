package csi

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"time"

	"k8s.io/client-go/rest"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/kubeletdir"
	"github.com/kubecoda/kubecoda/venus"
)

// DefaultReportInterval is the longest time between a node's reports, unless Config says otherwise.
const DefaultReportInterval = v1alpha1.DefaultReportIntervalSeconds * time.Second

// DefaultTrial is a Trial that catches a crash soon after the start, and keeps a rollout short.
const DefaultTrial = 10 * time.Second

// Dirs are the directories that the plugin and its keeper share. They are
// absolute, and kubelet sees them at the same paths.
type Dirs struct {
	// KubeletDir is kubelet's root directory.
	KubeletDir string
	// StateDir holds Venus's cache, the catalog, the node's keys and the volumes' mounts.
	StateDir string
}

// Config configures the plugin.
type Config struct {
	Dirs
	// Kubernetes reaches the API server, when that can be reached.
	Kubernetes *rest.Config
	// Node is the name of this node.
	Node string
	// PodUID, unless empty, is that of the plugin's own pod, by which it knows kubelet's directory.
	PodUID string
	// KeepFree is the percentage of its disk that the cache leaves free. nil means DefaultKeepFree
	// on a disk that kubelet watches, and 0 on any other.
	KeepFree *int
	// Venus tunes the cache manager. The plugin sets its directories, node, keeper
	// and logger. Insecure applies only to groups that have no CA. PeerListen is
	// also the address that other nodes are told.
	Venus venus.Config
	// ReportInterval is the longest time between reports in the CodaNode; 0 means
	// DefaultReportInterval.
	ReportInterval time.Duration
	// AwaitSuccessor is how long a plugin that is told to stop stays, unless another
	// replaces it, or the node has neither a keeper nor pods with volumes.
	AwaitSuccessor time.Duration
	// Trial is how long the plugin must serve before it replaces another.
	Trial time.Duration
	// ProbeAddress, unless empty, is where /readyz and /healthz are served.
	ProbeAddress string
	// MetricsAddress, unless empty, is where /metrics is served.
	MetricsAddress string
	// Logger is slog's default if nil.
	Logger *slog.Logger
}

// complete fills in what is left out or derived, and refuses what Venus would.
func (cfg *Config) complete() (err error) {
	cfg.Logger, cfg.ReportInterval = cmp.Or(cfg.Logger, slog.Default()), cmp.Or(cfg.ReportInterval, DefaultReportInterval)
	if err := cfg.validate(); err != nil {
		return err
	}
	if cfg.Venus.PeerListen, err = cfg.peerAddress(); err != nil {
		return err
	}
	cfg.Venus.CacheDir, cfg.Venus.KeeperSocket = filepath.Join(cfg.StateDir, "cache"), cfg.keeperSocket()
	cfg.Venus.Node, cfg.Venus.Logger, cfg.Venus.TLSDir = cfg.Node, cfg.Logger, ""
	cfg.Venus.EnforceACLs = true // Pods may have several fsGroups.
	cfg.Venus.KeepFree = cfg.keepFree()
	return venus.CheckConfig(cfg.Venus)
}

func (cfg Config) validate() error {
	switch {
	case cfg.Node == "":
		return errors.New("the plugin needs the name of its node")
	case cfg.ReportInterval < time.Second || cfg.ReportInterval > time.Hour:
		return fmt.Errorf("the report interval %s is not from 1s to 1h", cfg.ReportInterval)
	case cfg.AwaitSuccessor < 0:
		return fmt.Errorf("the wait for a successor, %s, is negative", cfg.AwaitSuccessor)
	case cfg.Trial < 0:
		return fmt.Errorf("the trial, %s, is negative", cfg.Trial)
	}
	if err := cfg.check("pods"); err != nil || cfg.PodUID == "" {
		return err
	}
	return kubeletdir.Check(cfg.KubeletDir, cfg.PodUID)
}

// peerAddress returns PeerListen as other nodes are to dial it. A manifest cannot
// know whether its pod's IP address needs brackets, so any may have them.
func (cfg Config) peerAddress() (string, error) {
	if cfg.Venus.PeerListen == "" {
		return "", nil
	}
	host, port, err := net.SplitHostPort(cfg.Venus.PeerListen)
	if ip := net.ParseIP(host); err != nil || ip == nil || ip.IsUnspecified() || port == "0" {
		return "", fmt.Errorf("other nodes cannot dial %q: give this node's IP address and a port", cfg.Venus.PeerListen)
	}
	return net.JoinHostPort(host, port), nil
}

// check also wants kubelet's root to have the given subdirectory.
func (d Dirs) check(subdirectory string) error {
	switch {
	case !filepath.IsAbs(d.KubeletDir):
		return fmt.Errorf("kubelet's directory %q is not an absolute path", d.KubeletDir)
	case !filepath.IsAbs(d.StateDir):
		return fmt.Errorf("the state directory %q is not an absolute path", d.StateDir)
	}
	if _, err := os.Stat(filepath.Join(d.KubeletDir, subdirectory)); err != nil {
		return fmt.Errorf("%s is not kubelet's root directory: %w", d.KubeletDir, err)
	}
	return nil
}

func (d Dirs) csiSocket() string {
	return filepath.Join(d.KubeletDir, "plugins", v1alpha1.DriverName, "csi.sock")
}

// keeperSocket has a directory to itself, so the keeper's pod sees no mount and no key.
func (d Dirs) keeperSocket() string { return filepath.Join(d.StateDir, "keeper", "keeper.sock") }
