//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"strings"
	"testing"
)

// A plugin with this value takes the node over, and then fails: the probes have that port.
const crashingPlugin = "--set=node.extraArgs={--metrics-listen=:8081}"

// It changes the chart's values and cuts Edge off, so it runs before the parallel tests, and puts both back.
func TestBadUpgradeStopsAndHurtsNoWriter(t *testing.T) {
	ctx := t.Context()
	c := shared.Get(t)
	kubectl(t, c, "apply", "--filename=test/e2e/testdata/writers.yaml")
	writers := []*pod{podWith(t, c, c.Core, "default", "writer"), podWith(t, c, c.Edge, "default", "writer")}
	writersGoOn := func() {
		t.Helper()
		for _, writer := range writers {
			writer.await("[ $(wc -l < /tmp/log) -gt $((" + writer.output("touch /tmp/log; wc -l < /tmp/log") + " + 2)) ]")
		}
	}
	plugins := []string{"get", "pods", inSystem, "--selector=app.kubernetes.io/component=node"}
	before := strings.Fields(kubectl(t, c, append(plugins, "--output=name")...))
	revision, err := c.Command(ctx, "helm", "get", "all", "kubecoda", inSystem, "--template={{.Release.Version}}").Output()
	must(t, err)

	t.Log("The new plugin fails on the first node, and no old one is replaced.")
	must(t, c.InstallChart(ctx, crashingPlugin, "--wait=hookOnly"))
	awaitOutput(t, c, "address already in use", "logs", inSystem, "--selector=app.kubernetes.io/component=rollout", "--tail=-1")
	writersGoOn()
	staying := kubectl(t, c, append(plugins, `--output=go-template={{range .items}}{{if not .metadata.deletionTimestamp}}pod/{{.metadata.name}} {{end}}{{end}}`)...)
	if len(strings.Fields(staying)) != len(before)+1 || !strings.Contains(staying, before[0]) || !strings.Contains(staying, before[1]) {
		t.Fatalf("the plugins were %s, and are %s", before, staying)
	}
	if out, err := c.Kubectl(ctx, "rollout", "status", inSystem, "deployment/kubecoda-rollout", "--timeout=1s"); err == nil {
		t.Errorf("Helm would take the upgrade for a success: %s", out)
	}

	t.Log("With Edge offline, a good upgrade succeeds.")
	must(t, c.Edge.Cut(ctx))
	must(t, c.InstallChart(ctx, "--set=node.reportInterval=4m"))
	if args := kubectl(t, c, append(plugins, "--field-selector=spec.nodeName=core", "--output=jsonpath={..args}")...); !strings.Contains(args, "--report-interval=4m") {
		t.Errorf("Helm has succeeded while Core runs %s", args)
	}
	writersGoOn()

	t.Log("Edge returns to a bad upgrade. Kubernetes has deleted its old plugin's pod, which goes on serving.")
	must(t, c.InstallChart(ctx, "--set=node.reportInterval=4m", crashingPlugin, "--wait=hookOnly"))
	must(t, c.Edge.Restore(ctx))
	awaitOutput(t, c, "address already in use", append(plugins, "--field-selector=spec.nodeName=edge", "--output=jsonpath={..message}")...)
	writersGoOn()
	awaitOutput(t, c, "Connected", "get", "codanode", "edge")

	t.Log("Uninstalling is refused.")
	out, err := c.Command(ctx, "helm", "uninstall", "kubecoda", inSystem).CombinedOutput()
	if err == nil || !strings.Contains(string(out), "pod default/writer-") {
		t.Fatalf("helm uninstall ends with %v: %s", err, out)
	}

	t.Log("A rollback brings back the release, and the writers have seen no error.")
	if out, err := c.Command(ctx, "helm", "rollback", "kubecoda", string(revision), inSystem, "--wait", patiently).CombinedOutput(); err != nil {
		t.Fatalf("helm rollback ends with %v: %s", err, out)
	}
	for _, writer := range writers {
		writer.run("touch stop; until [ -e stopped ]; do sleep 0.1; done", "/tmp")
		t.Logf("A writer's longest pauses, in seconds: %s", writer.output(longestPauses))
	}
	writers[0].await(fmt.Sprintf(`[ "$(sha256sum < /data/edge/log)" = "%s" ]`, writers[1].output("sha256sum < /tmp/log")))
	kubectl(t, c, "delete", "daemonset/writer", "--cascade=foreground", patiently)
	awaitOutput(t, c, "is safe to retire", "coda", "sync", "--node=edge")
	must(t, c.Eventually(ctx, "the old plugins have ended", func(ctx context.Context) error {
		now, err := c.Kubectl(ctx, append(plugins, "--output=name")...)
		if err == nil && len(strings.Fields(now)) != len(before) {
			err = fmt.Errorf("there are %s", now)
		}
		return err
	}))
}

// longestPauses reads the times that a writer has put in /tmp/log.
const longestPauses = `awk 'NR > 1 { print $1 - last } { last = $1 }' /tmp/log | sort -rn | awk 'NR <= 3' | xargs`
