package cluster

import "context"

// EnableSnapshots installs the VolumeSnapshot CRDs and starts their controller, as
// many distributions of Kubernetes do. It can be called once.
func (c *Cluster) EnableSnapshots(ctx context.Context) error {
	if _, err := c.Kubectl(ctx, "create", "--kustomize="+c.tool("snapshot-crds")); err != nil {
		return err
	}
	for _, kind := range []string{"volumesnapshots", "volumesnapshotcontents", "volumesnapshotclasses"} {
		if err := c.Wait(ctx, "condition=Established", "crd/"+kind+".snapshot.storage.k8s.io"); err != nil {
			return err
		}
	}
	return c.startDaemon(c.control, c.tool("snapshot-controller"), "--kubeconfig="+c.control.path("admin.kubeconfig"))
}
