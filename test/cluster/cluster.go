package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
)

// Config says which cluster to start, and from what.
type Config struct {
	// Name tells the clusters of one host apart.
	Name string
	// Repo is the checkout whose bin/, dist/ and charts/ are used.
	Repo string
}

// A Cluster is a running control plane and two Ready nodes.
type Cluster struct {
	// Core has all the persistent volumes, so Vice runs there.
	Core *Node
	// Edge has none, so it can be cut off while Core still reaches Vice.
	Edge *Node

	name string
	repo string
	net  addresses
	// home holds the CA and the clients. It is Dir, except for a [Site].
	home string
	// control runs the API server. It is also the router, except for a [Site].
	control, router *machine
	janitor         *janitor
	ca              *authority
	// nodes counts the nodes that have been started.
	nodes atomic.Int32
	// proxy starts the router's HTTP proxy.
	proxy sync.Once

	// alive ends when a daemon exits, with the end of its log as the cause.
	alive context.Context
	fail  context.CancelCauseFunc
}

// Up starts a cluster without KubeCoda; see [Cluster.InstallChart]. The cluster
// is removed when this process ends, however it ends, unless [Cluster.Keep] is
// called. A failed Up leaves nothing behind.
func Up(ctx context.Context, cfg Config) (*Cluster, error) {
	repo, err := filepath.Abs(cfg.Repo)
	if err != nil {
		return nil, err
	}
	c := &Cluster{name: cfg.Name, repo: repo, net: ipv4, home: stateDir(cfg.Name)}
	if err := c.claim(); err != nil {
		return nil, err
	}
	c.alive, c.fail = context.WithCancelCause(context.Background())
	if c.janitor, err = startJanitor(c.name); err != nil {
		return nil, err
	}
	if err := c.start(ctx); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// claim checks that the cluster can start, and clears the remains of one by the
// same name that died with its janitor.
func (c *Cluster) claim() error {
	if err := checkAccess(c.name); err != nil {
		return err
	}
	for _, path := range append(c.images(), c.tool("kubelet")) {
		if _, err := os.Stat(path); err != nil {
			return fmt.Errorf("%w; run `make cluster-parts`", err)
		}
	}
	pids, err := runningMachines(c.Dir())
	if err != nil {
		return err
	}
	if len(pids) > 0 {
		return fmt.Errorf("cluster %q is already up; to remove it, run `make cluster-down CLUSTER=%[1]s`", c.name)
	}
	return Down(c.name)
}

func (c *Cluster) start(ctx context.Context) (err error) {
	if err := os.Mkdir(c.Dir(), 0o700); err != nil {
		return err
	}
	if c.ca, err = newAuthority(c.home, c.net.api); err != nil {
		return err
	}
	if err := c.startControlPlane(ctx); err != nil {
		return fmt.Errorf("control plane: %w", err)
	}
	images := append(c.images(), c.controllerImages()...)
	if c.Core, err = c.startNode(ctx, "core", images); err != nil {
		return fmt.Errorf("node core: %w", err)
	}
	if c.Edge, err = c.startNode(ctx, "edge", images); err != nil {
		return fmt.Errorf("node edge: %w", err)
	}
	if err := c.addStorage(ctx); err != nil {
		return err
	}
	return errors.Join(
		c.Wait(ctx, "create", "serviceaccount/default"),
		c.Core.WaitReady(ctx),
		c.Edge.WaitReady(ctx),
	)
}

// Close removes the cluster.
func (c *Cluster) Close() error {
	return errors.Join(Down(c.name), c.janitor.dismiss())
}

// Keep lets the cluster outlive this process, until [Down]. It replaces Close.
func (c *Cluster) Keep() error {
	return c.janitor.dismiss()
}

// Down removes whatever exists of the named cluster. It is idempotent.
func Down(name string) error {
	if err := checkAccess(name); err != nil {
		return err
	}
	if err := killMachines(stateDir(name)); err != nil {
		return err
	}
	if err := removeCgroup(cgroupPath(name)); err != nil {
		return err
	}
	return os.RemoveAll(stateDir(name))
}

var errNotRoot = errors.New("the test cluster needs root, for namespaces and cgroups")

var validName = regexp.MustCompile(`^[a-z0-9-]+$`)

func checkAccess(name string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("cluster name %q must match %s", name, validName)
	}
	if os.Geteuid() != 0 {
		return errNotRoot
	}
	return nil
}

// Dir holds a directory for each machine, with its logs and its disk, and bin/,
// with a kubectl and a helm that reach this cluster.
func (c *Cluster) Dir() string { return stateDir(c.name) }

// stateDir is on a real disk, as overlayfs needs, and outside the directories
// that machines replace with their own.
func stateDir(name string) string { return "/var/cache/kubecoda-cluster-" + name }

// tool takes Kubernetes' own programs from the directory that `make e2e KUBE_VERSION=…` names, if it does.
func (c *Cluster) tool(name string) string {
	if dir := os.Getenv("KUBECODA_KUBE_BIN"); dir != "" && strings.HasPrefix(name, "kube") {
		return filepath.Join(dir, name)
	}
	return filepath.Join(c.repo, "bin", name)
}

// images are those that every node has.
func (c *Cluster) images() []string {
	return []string{filepath.Join(c.repo, "dist/busybox.tar"), filepath.Join(c.repo, "dist/kubecoda.tar")}
}

// controllerImages are left off added nodes, where no controller can be scheduled.
func (c *Cluster) controllerImages() []string {
	archives, _ := filepath.Glob(filepath.Join(c.repo, "dist/images/*.tar")) // The pattern is well formed.
	return archives
}
