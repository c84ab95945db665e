//go:build e2e

package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/pki"
)

func TestPodGetsOnlyWhatItIsGiven(t *testing.T) {
	const inGuests = "--namespace=guests"
	c := install(t)
	kubectl(t, c, "create", "namespace", "guests")
	must(t, c.Wait(t.Context(), "create", "serviceaccount/default", inGuests))
	kubectl(t, c, "apply", "--filename=test/e2e/testdata/access.yaml")
	owner := readyPod(t, c, c.Edge, "owner")
	owner.run("echo private > f", volume)

	t.Log("A pod from another namespace is refused, and told why.")
	awaitOutput(t, c, `does not admit the namespace "guests"`, "events", inGuests, "--for=pod/guest")

	t.Log("Once it may read, it starts, and cannot write.")
	kubectl(t, c, "patch", "codavolume/private", "--type=merge", "--patch=spec: {access: {namespaces: [{name: guests, mode: ReadOnly}]}}")
	guest := podWith(t, c, c.Edge, "guests", "guest")
	if out := guest.output("cat /data/f; touch /data/g 2>&1 || true"); !strings.HasPrefix(out, "private") || !strings.Contains(out, "Read-only") {
		t.Errorf("reading and writing give %q", out)
	}

	t.Log("A pod has the volume, and nothing else of Venus's.")
	if _, err := os.Stat(c.Edge.Path("/var/lib/kubecoda/cache/control.sock")); err != nil {
		t.Error(err)
	}
	if found := owner.output(`find / \( -path /proc -o -path /sys \) -prune -o \( -type s -o -name tls.key \) -print`); found != "" {
		t.Errorf("the pod sees %q", found)
	}
	owner.run("grep ' /data .*nosuid,nodev' /proc/mounts", "/")
}

func TestCertificatesRotateUnderLoad(t *testing.T) {
	ctx := t.Context()
	c := install(t)
	must(t, c.Wait(ctx, `jsonpath={.status.conditions[?(@.type=="Secured")].reason}=MutualTLS`, "vsg/default"))
	if pods := kubectl(t, c, "get", "pods", inSystem, "--output=yaml"); strings.Contains(pods, "--insecure") {
		t.Error("something runs with --insecure")
	}
	kubectl(t, c, "apply", "--filename=test/e2e/testdata/rotation.yaml")
	sender, receiver := readyPod(t, c, c.Edge, "sender"), readyPod(t, c, c.Core, "receiver")
	awaitNewWrites(sender, receiver)
	old, err := pki.Read(c.Edge.Path("/var/lib/kubecoda/tls/default"))
	must(t, err)
	if core, err := pki.Read(c.Core.Path("/var/lib/kubecoda/tls/default")); err != nil || string(core.Key) == string(old.Key) {
		t.Errorf("the nodes do not have a key each (%v)", err)
	}

	t.Log("The CA is replaced, and the old one is trusted no longer.")
	kubectl(t, c, "patch", "vsg/default", "--type=merge", "--patch=spec: {caGeneration: 1, caOverlapSeconds: 10}")
	must(t, c.Eventually(ctx, "the node has a certificate from the new CA, and trusts only that", func(context.Context) error {
		files, err := pki.Read(c.Edge.Path("/var/lib/kubecoda/tls/default"))
		if err != nil {
			return err
		}
		if _, err := (pki.Files{CA: files.CA, Cert: old.Cert, Key: old.Key}).Verify(); err == nil {
			return errors.New("the old certificate is still good")
		}
		_, err = files.Verify()
		return err
	}))
	awaitNewWrites(sender, receiver)
	sender.run("touch stop; until [ -e stopped ]; do sleep 0.1; done", "/tmp")
	receiver.await(fmt.Sprintf(`[ "$(sha256sum < %s/log)" = "%s" ]`, volume, sender.output("sha256sum < "+plain+"/log")))
	if restarts := kubectl(t, c, "get", "pod/default-vice-0", inSystem, "--output=jsonpath={.status.containerStatuses[0].restartCount}"); restarts != "0" {
		t.Errorf("Vice has restarted %s times", restarts)
	}

	t.Log("No key or token has reached a log.")
	logs, err := filepath.Glob(filepath.Join(c.Dir(), "*/var/log/pods/kubecoda-system_*/*/*.log"))
	if len(logs) == 0 {
		t.Fatal("there are no logs:", err)
	}
	secret := regexp.MustCompile(`PRIVATE KEY|eyJhbGci`) // The second starts every token.
	for _, log := range logs {
		if text, _ := os.ReadFile(log); secret.Match(text) { // Another test may have removed it.
			t.Errorf("%s has one", log)
		}
	}
}
