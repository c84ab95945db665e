//go:build e2e

package e2e

import (
	"testing"

	"github.com/kubecoda/kubecoda/internal/pki"
)

// One cluster plays both parts: Core is the hub's node, and Edge the edge cluster's.
func TestEdgeClusterJoinsThroughAFile(t *testing.T) {
	ctx := t.Context()
	c := install(t)
	kubectl(t, c, "label", "node", c.Core.Name, "example.com/role=office")
	kubectl(t, c, "apply", "--kustomize=config/samples/hub")
	must(t, c.Wait(ctx, "condition=Ready", "codavolume/orders", "--namespace=office"))

	name, file := kubectl(t, c, "get", "--namespace=office", "codavolume/orders", "--output=jsonpath={.status.volumeName}"), t.TempDir()+"/plant-1.yaml"
	kubectl(t, c, "coda", "invite", "plant-1", "--volume=office/orders", "--filename="+file, patiently)

	kubectl(t, c, "label", "node", c.Edge.Name, "example.com/role=robot")
	kubectl(t, c, "apply", "--kustomize=config/samples/edge-cluster")
	kubectl(t, c, "coda", "join", "--filename="+file, patiently)

	awaitOutput(t, c, "done: 1001", "logs", "--namespace=office", "planner")
	must(t, c.Wait(ctx, "condition=Hoarded", "hoardprofile/orders", "--namespace=plant"))
	files, err := pki.Read(c.Edge.Path("/var/lib/kubecoda/tls/hub"))
	must(t, err)
	if id, err := files.Verify(); err != nil || id.String() != "edge@plant-1" || !id.Covers(name) || id.Covers("another") {
		t.Errorf("the hub knows the node as %#v (%v)", id, err)
	}
}
