//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/test/cluster"
)

// The upgrade rolls over every node, so the other tests' pods go through it too.
func TestPodSeesNoErrorWhenVenusIsKilledOrUpgraded(t *testing.T) {
	ctx := t.Context()
	c := install(t)
	kiosk := addNode(t, c, "kiosk", nil)
	kubectl(t, c, "apply", "--filename=test/e2e/testdata/upgrade.yaml")
	worker := readyPod(t, c, kiosk, "worker")
	worker.await("[ -e /tmp/log ]")
	goesOn := func() {
		t.Helper()
		worker.await("[ $(wc -l < /tmp/log) -gt $((" + worker.output("wc -l < /tmp/log") + " + 2)) ]")
	}
	goesOn()

	t.Log("The node is offline, and Venus is killed.")
	must(t, kiosk.Cut(ctx))
	plugin := kiosk.PodWith(cluster.Namespace, "csi")
	must(t, plugin.Kill(ctx))
	goesOn()
	if restarts, err := plugin.Restarts(ctx); restarts != 1 {
		t.Errorf("the plugin has restarted %d times (%v)", restarts, err)
	}

	t.Log("The link returns. The plugin's DaemonSet is upgraded, and then the keeper is replaced.")
	must(t, kiosk.Restore(ctx))
	replace := func(component string, command ...string) {
		t.Helper()
		pods := []string{"get", "pods", inSystem, "--output=name", "--field-selector=spec.nodeName=kiosk", "--selector=app.kubernetes.io/component=" + component}
		old := strings.TrimSpace(kubectl(t, c, pods...))
		if command == nil {
			command = []string{"delete", old, "--wait=false"}
		}
		kubectl(t, c, append(command, inSystem)...)
		must(t, c.Eventually(ctx, "the "+component+" has been replaced", func(ctx context.Context) error {
			now, err := c.Kubectl(ctx, append(pods, "--field-selector=spec.nodeName=kiosk,status.phase=Running")...)
			if err == nil && (now == "" || strings.Contains(now, old)) {
				err = fmt.Errorf("the node runs %q", now)
			}
			return err
		}))
		goesOn()
	}
	// On all nodes at once, or else one that another test has cut off could use up the surge.
	replace("node", "patch", "daemonset/kubecoda-node", `--patch={"spec": {"updateStrategy": {"rollingUpdate": {"maxSurge": "100%"}},
		"template": {"metadata": {"annotations": {"example.com/release": "next"}}}}}`)
	replace("keeper")

	t.Log("The pod has seen no error, and another node has all that it wrote.")
	worker.run("touch stop; until [ -e stopped ]; do sleep 0.1; done", "/tmp")
	t.Logf("Its longest pauses, in seconds: %s", worker.output(longestPauses))
	readyPod(t, c, c.Core, "inspector").await(fmt.Sprintf(`[ "$(sha256sum < /data/part/log)" = "%s" ]`, worker.output("sha256sum < /tmp/log")))
}
