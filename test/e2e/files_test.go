//go:build e2e

package e2e

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"k8s.io/client-go/tools/clientcmd"

	"github.com/kubecoda/kubecoda/test/rig"
)

const filesManifest = `
{apiVersion: v1, kind: Namespace, metadata: {name: files}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: ann, namespace: files}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: edit}
subjects: [{apiGroup: rbac.authorization.k8s.io, kind: User, name: ann}]
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: data, namespace: files}
spec: {storageClassName: kubecoda, accessModes: [ReadWriteMany], resources: {requests: {storage: 64Mi}}}`

func TestAnEditorOfOneNamespaceCopiesThroughTheAPIServer(t *testing.T) {
	c, dir := install(t), t.TempDir()
	must(t, c.Apply(t.Context(), filesManifest))
	must(t, c.Wait(t.Context(), "jsonpath={.status.phase}=Bound", "pvc/data", "--namespace=files"))
	config, err := clientcmd.Load([]byte(kubectl(t, c, "config", "view", "--flatten")))
	must(t, err)
	current := config.Contexts[config.CurrentContext]
	current.Namespace, config.AuthInfos[current.AuthInfo].Impersonate = "files", "ann"
	must(t, clientcmd.WriteToFile(*config, filepath.Join(dir, "kubeconfig")))
	asAnn := func(args ...string) []string {
		return append(append([]string{"coda"}, args...), "--kubeconfig="+filepath.Join(dir, "kubeconfig"))
	}

	model := rig.Noise(1, 3<<20)
	must(t, os.WriteFile(filepath.Join(dir, "model"), []byte(model), 0o644))
	kubectl(t, c, asAnn("cp", filepath.Join(dir, "model"), "data:")...)
	if got := kubectl(t, c, asAnn("cat", "data:model")...); got != model {
		t.Errorf("%d bytes with the hash %x came back", len(got), sha256.Sum256([]byte(got)))
	}
	awaitOutput(t, c, "3.0 MiB  64 MiB    1", asAnn("volumes")...)
	name := kubectl(t, c, "get", "pvc/data", "--namespace=files", "--output=jsonpath={.spec.volumeName}")
	if _, err := c.Kubectl(t.Context(), asAnn("ls", name, inSystem)...); !strings.Contains(fmt.Sprint(err), "forbidden") {
		t.Errorf("a command in KubeCoda's namespace gave %v", err)
	}

	t.Log("An administrator's support bundle has the logs, and a node's own parts.")
	kubectl(t, c, "coda", "support-bundle", "--node=core", "--file="+filepath.Join(dir, "bundle.tar.gz"))
	text, err := exec.CommandContext(t.Context(), "sh", "-c", `tar -tf "$0" && tar -xOf "$0"`, filepath.Join(dir, "bundle.tar.gz")).Output()
	must(t, err)
	for pattern, want := range map[string]bool{`/vice\.log\n`: true, `/nodes/core/\S+/catalog\.json\n`: true, "PRIVATE KEY": false} {
		if regexp.MustCompile(pattern).Match(text) != want {
			t.Errorf("that the bundle has %q is not %v", pattern, want)
		}
	}
}
