//go:build e2e

package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/control"
)

func TestNodesOfOneSiteServeEachOther(t *testing.T) {
	ctx := t.Context()
	c := install(t)
	kubectl(t, c, "label", "node", c.Core.Name, c.Edge.Name, "topology.kubernetes.io/zone=yard")
	kubectl(t, c, "apply", "--filename=test/e2e/testdata/peers.yaml")
	giver, taker := readyPod(t, c, c.Core, "giver"), readyPod(t, c, c.Edge, "taker")
	name := kubectl(t, c, "get", "codavolume/videos", "--output=jsonpath={.status.volumeName}")
	awaitOutput(t, c, name, "get", "codanode/edge", `--output=jsonpath={.status.peers[?(@.name=="core")].volumes}`)

	// Another test replaces the plugins, which gives them new addresses and counters.
	round := 0
	must(t, c.Eventually(ctx, "contents come from the neighbour", func(ctx context.Context) error {
		round++
		sum := giver.output(fmt.Sprintf("head -c 2000000 /dev/urandom > /data/%d; sha256sum /data/%[1]d", round))
		taker.await("echo '" + sum + "' | sha256sum -c")
		plugins := kubectl(t, c, "get", "pods", inSystem, "--output=name", "--field-selector=spec.nodeName=edge", "--selector=app.kubernetes.io/component=node")
		text, err := c.Kubectl(ctx, "exec", inSystem, strings.Fields(plugins)[0], "--", "coda", "status", "/var/lib/kubecoda/mounts/"+name, "--output=json")
		if err != nil {
			return err
		}
		var status control.Status
		if must(t, json.Unmarshal([]byte(text), &status)); status.PeerBytes < 1000000 {
			return fmt.Errorf("%d bytes came from %d peers", status.PeerBytes, status.Peers)
		}
		return nil
	}))
}
