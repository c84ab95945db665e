package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// Namespace is where [Cluster.InstallChart] puts KubeCoda.
const Namespace = "kubecoda-system"

// BinDir holds a kubectl, with the plugin coda, and a helm that act on this
// cluster as its administrator.
func (c *Cluster) BinDir() string { return filepath.Join(c.home, "bin") }

// Kubeconfig returns the administrator's. With that of a [Site], the first cluster's
// kubectl reaches the site across its uplink.
func (c *Cluster) Kubeconfig() string { return c.control.path("admin.kubeconfig") }

func (c *Cluster) writeClient(name string) error {
	path := filepath.Join(c.BinDir(), name)
	err := writeTemplate(path, "client.sh", values{"Dir": c.control.dir, "PID": c.control.pid, "Program": c.tool(name)})
	if err != nil {
		return err
	}
	if name == "kubectl" {
		// kubectl runs its plugin in its own network.
		_ = os.Remove(path + "-coda") // It is there after a reboot.
		err = os.Symlink(filepath.Join(c.repo, "dist/kubecoda/usr/local/bin/coda"), path+"-coda")
	}
	return errors.Join(err, os.Chmod(path, 0o700))
}

// Command returns a kubectl or helm command for this cluster. Relative paths in
// args start at the root of the checkout.
func (c *Cluster) Command(ctx context.Context, client string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, filepath.Join(c.BinDir(), client), args...)
	cmd.Dir = c.repo
	cmd.Env = append(cmd.Environ(), "PATH="+c.BinDir()+":"+os.Getenv("PATH"))
	return cmd
}

// Kubectl runs kubectl and returns what it prints.
func (c *Cluster) Kubectl(ctx context.Context, args ...string) (string, error) {
	return output(c.Command(ctx, "kubectl", args...))
}

// Apply applies the objects in a YAML manifest.
func (c *Cluster) Apply(ctx context.Context, manifest string) error {
	cmd := c.Command(ctx, "kubectl", "apply", "--filename=-")
	cmd.Stdin = strings.NewReader(manifest)
	_, err := output(cmd)
	return err
}

// InstallChart installs or upgrades the packaged chart, with the image that the nodes
// hold and the controllers on Core, and waits until it is ready. args go to helm.
func (c *Cluster) InstallChart(ctx context.Context, args ...string) error {
	install := []string{
		"upgrade", "--install", "kubecoda", "dist/kubecoda.tgz",
		"--namespace=" + Namespace, "--create-namespace",
		"--set=image.repository=kubecoda,image.tag=dev",
		"--set=node.cache.keepFree=0", // These kubelets evict nothing, however full the host's disk is.
		`--set=operator.nodeSelector.kubernetes\.io/hostname=` + c.Core.Name,
		`--set=controller.nodeSelector.kubernetes\.io/hostname=` + c.Core.Name,
		"--wait", "--timeout=" + Patience.String(),
	}
	_, err := output(c.Command(ctx, "helm", append(install, args...)...))
	return err
}

// Usage tells a person how to use the cluster and how to remove it.
func (c *Cluster) Usage() string {
	return fmt.Sprintf(`The cluster is up, with the nodes %s and %s. As root:

  export PATH=%s:$PATH
  kubectl get pods --all-namespaces
  kubectl coda status
  helm list --all-namespaces

Remove it with: make cluster-down CLUSTER=%s`, c.Core.Name, c.Edge.Name, c.BinDir(), c.name)
}
