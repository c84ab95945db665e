//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// The outage refuses connections, outlasts the time after which pods are evicted,
// and has a reboot in it.
func TestShipLosesNothingOnALongVoyage(t *testing.T) {
	const log = "/telemetry/ship.log"
	ctx := t.Context()
	c := install(t)
	ship := addNode(t, c, "ship", map[string]string{"example.com/kind": "ship"})

	t.Log("The sample collects telemetry. Another pod has no tolerance for an outage.")
	kubectl(t, c, "apply", "--kustomize=config/samples/ships")
	kubectl(t, c, "apply", "--filename=test/e2e/testdata/voyage.yaml")
	awaitOutput(t, c, log, "logs", "--namespace=ships", "deployment/collector")
	logger, mate := podWith(t, c, ship, "ships", "logger"), readyPod(t, c, ship, "mate")
	if group := logger.output("stat -c %g " + log); group != "2000" {
		t.Errorf("the log has the group %s, not the pod's fsGroup", group)
	}
	must(t, c.Wait(ctx, `jsonpath={.status.volumes[?(@.name=="default/scrap")].writable}=true`, "codanode/ship"))

	t.Log("At sea, that pod is evicted, unknown to the ship.")
	must(t, ship.Refuse(ctx))
	mate.run("echo 'written at sea' > entry", "/logbook", "/scrap")
	must(t, c.Wait(ctx, "jsonpath={.metadata.deletionTimestamp}", "pod/mate"))

	t.Log("Deleting one of its volumes waits for the ship, until it is forced.")
	kubectl(t, c, "delete", "codavolume/scrap", "--wait=false")
	awaitOutput(t, c, "ship", "get", "codavolume/scrap", `--output=jsonpath={.status.conditions[?(@.type=="DeletionBlocked")].message}`)
	kubectl(t, c, "annotate", "codavolume/scrap", v1alpha1.ForceDeleteAnnotation+"=true")
	kubectl(t, c, "wait", "--for=delete", "codavolume/scrap", patiently)

	t.Log("The ship reboots, and comes into port.")
	atSea := logger.output("tail -n 1 " + log)
	must(t, ship.Reboot(ctx))
	must(t, ship.Restore(ctx))
	kubectl(t, c, "wait", "--for=delete", "pod/mate", patiently)
	readyPod(t, c, c.Core, "harbour").await("grep 'written at sea' /logbook/entry")
	awaitOutput(t, c, atSea+"\n20", "exec", "--namespace=ships", "deployment/collector", "--", "cat", log)
	must(t, c.Eventually(ctx, "the deleted volume's file is in an archive", func(context.Context) error {
		archives, err := filepath.Glob(ship.Path("/var/lib/kubecoda/cache/archives/default.scrap.*.tar"))
		if len(archives) != 1 {
			return fmt.Errorf("there are the archives %q (%w)", archives, err)
		}
		archive, err := os.ReadFile(archives[0])
		if err == nil && !bytes.Contains(archive, []byte("written at sea")) {
			t.Errorf("%s lacks the file", archives[0])
		}
		return err
	}))
}
