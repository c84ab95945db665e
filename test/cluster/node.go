package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/google/renameio/v2"
)

// sandboxImage, like the KubeCoda image, is on every node; pods may use it too.
const sandboxImage = "busybox:1.37"

const containerdSocket = "/run/containerd/containerd.sock"

// manifestsDir holds a node's static pods.
const manifestsDir = "/var/lib/manifests"

// A Node is a machine that runs containerd, kubelet and kube-proxy.
type Node struct {
	// Name is the Node's name in Kubernetes, and its hostname label.
	Name string

	cluster *Cluster
	machine *machine
	index   int // numbers its subnets
	// hasControlPlane is set for the one node of a [Site].
	hasControlPlane bool
}

// AddNode starts a further node, for a test that disturbs it, and waits until it
// is Ready. The node is cordoned: it gets only DaemonSets, and pods that name it.
func (c *Cluster) AddNode(ctx context.Context, name string, labels map[string]string) (*Node, error) {
	manifest, err := render("node.yaml", values{"Name": name, "Labels": labels})
	if err != nil {
		return nil, err
	}
	if err := c.Apply(ctx, manifest); err != nil {
		return nil, err
	}
	n, err := c.startNode(ctx, name, c.images())
	if err != nil {
		return nil, fmt.Errorf("node %s: %w", name, err)
	}
	return n, n.WaitReady(ctx)
}

// Remove switches the node off and deletes it from the cluster.
func (n *Node) Remove(ctx context.Context) error {
	if err := n.machine.switchOff(); err != nil {
		return err
	}
	_, err := n.cluster.Kubectl(ctx, "delete", "node", n.Name)
	return err
}

// Reboot kills all that runs on the node, and starts it again with the same disk.
// A node that was cut off still is.
func (n *Node) Reboot(ctx context.Context) error {
	if err := errors.Join(n.unplug(ctx), n.machine.switchOff()); err != nil {
		return err
	}
	// kubelet would wait 3 s for each container whose cgroup has outlived it.
	if err := removeCgroup(filepath.Join(cgroupPath(n.cluster.name), n.Name)); err != nil {
		return err
	}
	return n.boot(ctx, nil)
}

func (c *Cluster) startNode(ctx context.Context, name string, images []string) (*Node, error) {
	n := &Node{Name: name, cluster: c, index: int(c.nodes.Add(1))}
	return n, n.boot(ctx, images)
}

func (n *Node) boot(ctx context.Context, images []string) error {
	c := n.cluster
	m, err := c.startMachine(n.Name)
	if err != nil {
		return err
	}
	n.machine = m
	if err := errors.Join(n.plugIn(ctx), n.configure(ctx)); err != nil {
		return err
	}
	if err := n.startContainerd(ctx, images); err != nil {
		return err
	}
	if n.hasControlPlane {
		if err := c.runControlPlane(ctx, m); err != nil {
			return err
		}
	}
	return errors.Join(
		c.startDaemon(m, c.tool("kubelet"), "--config="+m.path("kubelet.yaml"),
			"--kubeconfig="+m.path("kubelet.kubeconfig"), "--node-ip="+n.address()),
		c.startDaemon(m, c.tool("kube-proxy"), "--config="+m.path("kube-proxy.yaml")),
	)
}

// Path returns where the host sees a path under the node's /var/lib or /var/log.
// Mounts that the node has made there are not to be seen.
func (n *Node) Path(path string) string { return n.machine.path(path) }

// AddStaticPod gives kubelet the manifest of a pod that it runs with no API server.
func (n *Node) AddStaticPod(name, manifest string) error {
	return renameio.WriteFile(n.Path(filepath.Join(manifestsDir, name+".yaml")), []byte(manifest), 0o644)
}

// Run runs a script with `sh -e` on the node itself, outside any pod, and returns what it prints.
func (n *Node) Run(ctx context.Context, script string) (string, error) {
	return output(n.machine.command(ctx, "sh", "-e", "-c", script))
}

func (n *Node) configure(ctx context.Context) error {
	m, ca, cgroup := n.machine, n.cluster.ca, cgroupPath(n.cluster.name)
	version, err := output(exec.CommandContext(ctx, n.cluster.tool("kube-proxy"), "--version"))
	if err != nil {
		return err
	}
	v := values{
		"GatesNFTables": strings.Contains(version, " v1.30."),
		"Dir":           m.dir,
		"CA":            ca.path,
		"Socket":        containerdSocket,
		"SandboxImage":  sandboxImage,
		"Cgroup":        filepath.Join(cgroup, n.Name),
		"PodSubnet":     n.podSubnet(),
		"AllPods":       n.cluster.net.allPods,
		"Anywhere":      n.cluster.net.anywhere,
		"Manifests":     manifestsDir,
	}
	return errors.Join(
		createCgroup(cgroup, n.Name),
		os.MkdirAll(m.path(manifestsDir), 0o755),
		ca.issue(m.path("kubelet"), "system:node:"+n.Name, "system:nodes", n.address()),
		ca.issue(m.path("kube-proxy"), "system:kube-proxy", "system:node-proxier"),
		writeTemplate(m.path("containerd.toml"), "containerd.toml", v),
		writeTemplate(m.path("cni/pods.conflist"), "cni.conflist", v),
		writeTemplate(m.path("kubelet.yaml"), "kubelet.yaml", v),
		writeTemplate(m.path("kube-proxy.yaml"), "kube-proxy.yaml", v),
	)
}

// startContainerd returns once containerd holds the images.
func (n *Node) startContainerd(ctx context.Context, images []string) error {
	c, m := n.cluster, n.machine
	if err := c.startDaemon(m, "containerd", "--config="+m.path("containerd.toml")); err != nil {
		return err
	}
	err := c.Eventually(ctx, "containerd answers", func(ctx context.Context) error {
		return m.run(ctx, "", "ctr", "--connect-timeout=200ms", "version")
	})
	if err != nil {
		return err
	}
	for _, archive := range images {
		if err := m.run(ctx, "", "ctr", "--namespace=k8s.io", "images", "import", archive); err != nil {
			return err
		}
	}
	return nil
}

// WaitReady waits until the control plane holds the node Ready.
func (n *Node) WaitReady(ctx context.Context) error {
	return n.cluster.Wait(ctx, "condition=Ready", "node/"+n.Name)
}

// WaitUnreachable waits until the control plane has given up on hearing from the
// node, which is about 25 s after [Node.Cut].
func (n *Node) WaitUnreachable(ctx context.Context) error {
	return n.cluster.Wait(ctx, "condition=Ready=Unknown", "node/"+n.Name)
}

// localVolumes is how many claims the default StorageClass can bind. None is reused.
const localVolumes = 16

// addStorage creates the default StorageClass and its volumes, all on Core.
func (c *Cluster) addStorage(ctx context.Context) error {
	var paths []string
	for i := range localVolumes {
		path := fmt.Sprintf("/var/lib/local-volumes/%d", i)
		if err := os.MkdirAll(c.Core.machine.path(path), 0o755); err != nil {
			return err
		}
		paths = append(paths, path)
	}
	manifest, err := render("storage.yaml", values{"Node": c.Core.Name, "Paths": paths})
	if err != nil {
		return err
	}
	return c.Apply(ctx, manifest)
}
