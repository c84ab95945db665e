//go:build e2e

package e2e

import (
	"context"
	"os"
	"strings"
	"testing"
)

func TestStaticPodAndServiceHaveTheirVolumeAfterAnOfflineReboot(t *testing.T) {
	const samples, sales = "../../config/samples/static-pods/", "/run/kubecoda/shop/sales"
	ctx := t.Context()
	c := install(t)
	node := addNode(t, c, "counter", map[string]string{"example.com/role": "counter"})
	kubectl(t, c, "apply", "--filename=config/samples/static-pods/volume.yaml")
	must(t, c.Wait(ctx, "create", "serviceaccount/default", "--namespace=shop"))
	kubectl(t, c, "apply", "--filename=test/e2e/testdata/host.yaml")
	for _, name := range []string{"till", "coda-host"} {
		manifest, err := os.ReadFile(samples + name + ".yaml")
		must(t, err)
		must(t, node.AddStaticPod(name, string(manifest)))
	}
	onHost := func(script, text string) {
		t.Helper()
		awaitText(t, c, script, text, func(ctx context.Context) (string, error) { return node.Run(ctx, script) })
	}

	t.Log("A static pod, an ordinary pod and the host share the node's cache.")
	office, ordinary, till := podWith(t, c, c.Core, "shop", "bookkeeper"), podWith(t, c, node, "shop", "cashier"), podWith(t, c, node, "shop", "till")
	office.run("echo 'tea 3' > prices", volume)
	till.awaitOutput("cat /sales/prices", "tea 3")
	must(t, node.Refuse(ctx)) // On a silent link, kubelet would wait 90 s before it starts a static pod.
	ordinary.run("echo 'not sent yet' > note; sync note", volume)
	onHost("cat "+sales+"/note", "not sent yet")

	t.Log("The node reboots without the API server, so kubelet starts only static pods.")
	must(t, node.Reboot(ctx))
	till.awaitOutput("cat /sales/prices /sales/note", "tea 3\nnot sent yet")
	if _, err := ordinary.shell.Run(ctx, "true"); err == nil {
		t.Error("the ordinary pod is running, so this shows nothing")
	}
	onHost(`setpriv --reuid=65534 --regid=65534 --clear-groups sh -c 'cd `+sales+`; echo "from a service" > service; cat prices'`, "tea 3")
	restarts, err := till.shell.Restarts(ctx)
	must(t, err)

	t.Log("The link returns. The plugin takes the mount over, and the till's open file goes on.")
	must(t, node.Restore(ctx))
	ordinary.awaitOutput("cat /data/service", "from a service")
	office.awaitOutput("cat /data/note /data/service", "not sent yet\nfrom a service")
	lines := till.output("wc -l < /sales/counter.log")
	office.await("[ $(wc -l < /data/counter.log) -gt " + lines + " ]")
	if after, err := till.shell.Restarts(ctx); after != restarts || err != nil {
		t.Errorf("the till has restarted (%v)", err)
	}
	if out, err := node.Run(ctx, "cat /proc/[0-9]*/cmdline 2>/dev/null || true"); err != nil || strings.Contains(out, "--stand-in") {
		t.Errorf("the stand-in is still running (%v)", err)
	}
}
