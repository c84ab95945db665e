//go:build e2e

package e2e

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/pki"
)

// One cluster plays both parts: Core is the hub's node, and Edge the edge cluster's.
func TestEdgeClusterUsesItsHub(t *testing.T) {
	ctx := t.Context()
	c := install(t)
	kubectl(t, c, "label", "node", c.Core.Name, "example.com/role=office")
	kubectl(t, c, "apply", "--kustomize=config/samples/hub")
	must(t, c.Wait(ctx, "condition=Ready", "codavolume/orders", "--namespace=office"))

	address := kubectl(t, c, "get", "node", c.Core.Name, `--output=jsonpath={.status.addresses[?(@.type=="InternalIP")].address}`)
	name := kubectl(t, c, "get", "--namespace=office", "codavolume/orders", "--output=jsonpath={.status.volumeName}")
	site := exec.CommandContext(ctx, "../../dist/kubecoda/usr/local/bin/coda",
		"pki", "site", "plant-1", "--ca", "-", "--volume", name, "--server", address+":30243", "--name", "hub")
	site.Stdin, site.Stderr = strings.NewReader(kubectl(t, c, "get", inSystem, "secret/plants-vice-ca", "--output=json")), t.Output()
	secret, err := site.Output()
	must(t, err)

	kubectl(t, c, "label", "node", c.Edge.Name, "example.com/role=robot")
	apply := c.Command(ctx, "kubectl", "apply", inSystem, "--filename=-")
	apply.Stdin, apply.Stderr = strings.NewReader(string(secret)), t.Output()
	must(t, apply.Run())
	kubectl(t, c, "apply", "--kustomize=config/samples/edge-cluster")

	awaitOutput(t, c, "done: 1001", "logs", "--namespace=office", "planner")
	must(t, c.Wait(ctx, "condition=Hoarded", "hoardprofile/orders", "--namespace=plant"))
	files, err := pki.Read(c.Edge.Path("/var/lib/kubecoda/tls/hub"))
	must(t, err)
	if id, err := files.Verify(); err != nil || id.String() != "edge@plant-1" || !id.Covers(name) || id.Covers("another") {
		t.Errorf("the hub knows the node as %#v (%v)", id, err)
	}
}
