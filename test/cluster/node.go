package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// sandboxImage, like the KubeCoda image, is on every node; pods may use it too.
const sandboxImage = "busybox:1.37"

const containerdSocket = "/run/containerd/containerd.sock"

// A Node is a machine that runs containerd, kubelet and kube-proxy.
type Node struct {
	// Name is the Node's name in Kubernetes, and its hostname label.
	Name string

	cluster *Cluster
	machine *machine
	index   int // numbers its subnets
}

func (c *Cluster) startNode(ctx context.Context, ca *authority, name string, index int) (*Node, error) {
	m, err := c.startMachine(name)
	if err != nil {
		return nil, err
	}
	n := &Node{Name: name, cluster: c, machine: m, index: index}
	if err := errors.Join(n.plugIn(ctx), n.configure(ca)); err != nil {
		return nil, err
	}
	if err := n.startContainerd(ctx); err != nil {
		return nil, err
	}
	return n, errors.Join(
		c.startDaemon(m, c.tool("kubelet"), "--config="+m.path("kubelet.yaml"),
			"--kubeconfig="+m.path("kubelet.kubeconfig"), "--node-ip="+n.address()),
		c.startDaemon(m, c.tool("kube-proxy"), "--config="+m.path("kube-proxy.yaml")),
	)
}

func (n *Node) configure(ca *authority) error {
	m, cgroup := n.machine, cgroupPath(n.cluster.name)
	v := values{
		"Dir":          m.dir,
		"CA":           ca.path,
		"Socket":       containerdSocket,
		"SandboxImage": sandboxImage,
		"Cgroup":       filepath.Join(cgroup, n.Name),
		"PodSubnet":    n.podSubnet(),
		"AllPods":      allPods,
	}
	return errors.Join(
		createCgroup(cgroup, n.Name),
		ca.issue(m.path("kubelet"), "system:node:"+n.Name, "system:nodes", n.address()),
		ca.issue(m.path("kube-proxy"), "system:kube-proxy", "system:node-proxier"),
		writeTemplate(m.path("containerd.toml"), "containerd.toml", v),
		writeTemplate(m.path("cni/pods.conflist"), "cni.conflist", v),
		writeTemplate(m.path("kubelet.yaml"), "kubelet.yaml", v),
		writeTemplate(m.path("kube-proxy.yaml"), "kube-proxy.yaml", v),
	)
}

// startContainerd returns once containerd holds the cluster's images.
func (n *Node) startContainerd(ctx context.Context) error {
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
	for _, archive := range c.images() {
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
// node, which is about 50 s after [Node.Cut].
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
