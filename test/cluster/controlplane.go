package cluster

import (
	"context"
	"errors"
	"path/filepath"
)

// startControlPlane returns once the API server is ready.
func (c *Cluster) startControlPlane(ctx context.Context) error {
	m, err := c.startMachine("control-plane")
	if err != nil {
		return err
	}
	c.router = m
	if err := errors.Join(c.startRouter(ctx), c.certifyControlPlane(m.dir)); err != nil {
		return err
	}
	return c.runControlPlane(ctx, m)
}

// certifyControlPlane is called once, since the API server's key also signs tokens.
func (c *Cluster) certifyControlPlane(dir string) error {
	return errors.Join(
		c.ca.issue(filepath.Join(dir, "admin"), "admin", "system:masters"),
		c.ca.issue(filepath.Join(dir, "apiserver"), "apiserver", "system:masters", c.net.api, c.net.apiService),
	)
}

// runControlPlane starts the daemons on m, with whatever its disk has.
func (c *Cluster) runControlPlane(ctx context.Context, m *machine) error {
	c.control = m
	if err := errors.Join(c.writeClient("kubectl"), c.writeClient("helm")); err != nil {
		return err
	}

	ca, cert, key := c.ca, m.path("apiserver.crt"), m.path("apiserver.key")
	err := errors.Join(
		c.startDaemon(m, c.tool("etcd"), "--data-dir=/var/lib/etcd", "--unsafe-no-fsync",
			"--listen-client-urls=http://127.0.0.1:2379", "--advertise-client-urls=http://127.0.0.1:2379",
			"--listen-peer-urls=http://127.0.0.1:2380"),
		c.startDaemon(m, c.tool("kube-apiserver"),
			"--etcd-servers=http://127.0.0.1:2379",
			"--advertise-address="+c.net.api,
			"--service-cluster-ip-range="+c.net.services,
			"--tls-cert-file="+cert, "--tls-private-key-file="+key, "--client-ca-file="+ca.path,
			"--kubelet-client-certificate="+cert, "--kubelet-client-key="+key,
			"--kubelet-certificate-authority="+ca.path, "--kubelet-preferred-address-types=InternalIP",
			"--service-account-key-file="+cert, "--service-account-signing-key-file="+key,
			"--service-account-issuer=https://kubernetes.default.svc",
			"--authorization-mode=Node,RBAC",
			"--enable-admission-plugins=NodeRestriction,OwnerReferencesPermissionEnforcement",
			"--allow-privileged"),
	)
	if err != nil {
		return err
	}
	err = c.Eventually(ctx, "the API server is ready", func(ctx context.Context) error {
		_, err := c.Kubectl(ctx, "get", "--raw=/readyz")
		return err
	})
	if err != nil {
		return err
	}

	kubeconfig := "--kubeconfig=" + m.path("admin.kubeconfig")
	return errors.Join(
		c.startDaemon(m, c.tool("kube-scheduler"), kubeconfig, "--leader-elect=false", "--secure-port=0"),
		c.startDaemon(m, c.tool("kube-controller-manager"), kubeconfig, "--leader-elect=false", "--secure-port=0",
			"--root-ca-file="+ca.path, "--service-account-private-key-file="+key,
			// An outage shows soon, and on however many nodes at once.
			"--node-monitor-grace-period=25s", "--node-monitor-period=1s", "--node-eviction-rate=10", "--unhealthy-zone-threshold=1",
			"--flex-volume-plugin-dir=/var/lib/volume-plugins"),
	)
}
