//go:build e2e

package e2e

import (
	"strings"
	"testing"
)

// The site has only IPv6, and reaches the hub through an HTTP proxy.
func TestEdgeClusterJoinsAndRebootsWithoutItsUplink(t *testing.T) {
	const inMining = "--namespace=mining"
	ctx := t.Context()
	hub := install(t)
	kubectl(t, hub, "apply", "--filename=test/e2e/testdata/site-hub.yaml")
	site, err := hub.AddSite(ctx, "pit")
	must(t, err)
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(kubectl(t, site.Cluster, "get", "pods,kubecoda,events", "--all-namespaces"))
		} else {
			must(t, site.Close())
		}
	})
	// The hub has a private address, which the chart would exempt.
	must(t, site.InstallChart(ctx, "--set=controller.replicas=0", "--set=proxy.url="+site.Proxy(), "--set=proxy.noProxy={fc00::/7}"))
	geologist := podWith(t, hub, hub.Core, "mining", "geologist")
	geologist.run("echo 'seam at 40 m' > north", "/maps")

	t.Log("One command joins the site to the hub.")
	kubectl(t, hub, "coda", "join", "pit-1", "--kubeconfig="+site.Kubeconfig(), "--hub-kubeconfig="+hub.Kubeconfig(),
		"--volume=mining/readings", "--volume=mining/maps:ro", "--expose=NodePort", patiently)
	kubectl(t, site.Cluster, "apply", "--filename=test/e2e/testdata/site-edge.yaml")
	drill := podWith(t, site.Cluster, site.Edge, "mining", "drill")
	drill.awaitOutput("cat /maps/north", "seam at 40 m")
	if out := drill.output("touch /maps/south 2>&1 || true"); !strings.Contains(out, "Read-only") {
		t.Errorf("writing to the read-only volume gives %q", out)
	}
	drill.run("echo online > log", volume, "/scratch")
	geologist.awaitOutput("cat /data/log", "online")
	must(t, site.Wait(ctx, "condition=Hoarded", "hoardprofile/maps", inMining))

	t.Log("The uplink fails, and then the whole site reboots. Its pod comes back with its volumes.")
	must(t, site.Edge.Cut(ctx))
	drill.run("echo offline >> log; sync log", volume, "/scratch")
	must(t, site.Edge.Reboot(ctx))
	drill.await("true")
	if got := drill.output("cat /maps/north /data/log /scratch/log"); got != "seam at 40 m\nonline\noffline\nonline\noffline" {
		t.Errorf("after the reboot, the pod reads %q", got)
	}
	drill.run("echo rebooted >> log", volume)

	t.Log("A new pod gets them too.")
	kubectl(t, site.Cluster, "delete", "pods", inMining, "--all", "--grace-period=1", patiently)
	drill.awaitOutput("cat /data/log", "rebooted")
	if got := geologist.output("cat /data/log"); got != "online" {
		t.Errorf("during the outage, the hub has %q", got)
	}

	t.Log("The uplink returns, and changes go both ways with no command.")
	geologist.run("echo 'seam at 55 m' > south", "/maps")
	must(t, site.Edge.Restore(ctx))
	geologist.awaitOutput("cat /data/log", "online\noffline\nrebooted")
	drill.awaitOutput("cat /maps/south", "seam at 55 m")

	t.Log("The site revokes its node, and the hub takes that.")
	kubectl(t, site.Cluster, "patch", "vsg/hub", "--type=merge", "--patch=spec: {revokedNodes: [pit]}")
	must(t, site.Wait(ctx, "jsonpath={.status.revokedNodes[0]}=pit", "vsg/hub"))
}
