//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"testing"

	"github.com/kubecoda/kubecoda/test/cluster"
)

// claimant works in the namespace of testdata/claims.yaml.
type claimant struct {
	t *testing.T
	c *cluster.Cluster
}

const inClaims = "--namespace=claims"

func TestClaimsWithTheRealSidecars(t *testing.T) {
	u := claimant{t, shared.Get(t)}
	c, ctx := u.c, t.Context()

	t.Log("On a cluster without snapshot CRDs, a claim gets a volume.")
	u.kubectl("apply", "--filename=test/e2e/testdata/claims.yaml")
	first := u.pod("first", c.Edge, "data")
	first.output("echo one >/data/f")
	first.awaitOutput(capacity, "8388608")
	u.kubectl("delete", "pod", "first")
	u.await("edge is safe to retire", "coda", "sync", "--node=edge")

	t.Log("It outlasts an uninstall, and an upgrade brings snapshots.")
	out, err := c.Command(ctx, "helm", "uninstall", "kubecoda", inSystem, "--wait", "--cascade=foreground").CombinedOutput()
	if err != nil {
		t.Errorf("helm uninstall: %v: %s", err, out)
	}
	must(t, c.InstallChart(ctx))
	must(t, c.EnableSnapshots(ctx))
	must(t, c.InstallChart(ctx))
	t.Parallel()
	writer, reader := u.pod("writer", c.Edge, "data"), u.pod("reader", c.Core, "data", "bound")
	reader.awaitOutput("cat /data/f", "one")
	reader.awaitOutput("touch /bound/f 2>&1 || true", "Read-only file system")

	t.Log("It grows under its pods.")
	u.kubectl("patch", "pvc", "data", `--patch={"spec": {"resources": {"requests": {"storage": "64Mi"}}}}`)
	u.wait("jsonpath={.status.capacity.storage}=64Mi", "pvc/data")
	writer.awaitOutput(capacity, "67108864")
	hash := writer.output("head -c 12000000 /dev/urandom >/data/big; md5sum </data/big")
	reader.awaitOutput("md5sum </data/big", hash)

	t.Log("A restored volume has the files of the snapshot, and a clone those of now.")
	u.kubectl("apply", "--filename=test/e2e/testdata/claims_snapshot.yaml")
	u.wait("jsonpath={.status.readyToUse}=true", "volumesnapshot/before")
	writer.output("echo two >/data/f")
	reader.awaitOutput("cat /data/f", "two")
	u.kubectl("apply", "--filename=test/e2e/testdata/claims_copies.yaml")
	copies := u.pod("copies", c.Core, "restored", "cloned")
	copies.awaitOutput("cat /restored/f /cloned/f; md5sum </restored/big", "one\ntwo\n"+hash)
	copies.run("echo three >f", "/restored")

	t.Log("The plugin needs only the kubeconfig.")
	u.kubectl("coda", "hoard", "add", "data", "/", "--selector=kubernetes.io/hostname=edge")
	u.wait("condition=Hoarded", "hoardprofile/data")
	u.await("2 of 2", "coda", "hoard", "status")
	u.await("\nedge ", "coda", "status")
	u.await("No conflicts", "coda", "conflicts", "pvc/data")
	u.await("volumeMode Block is not possible", "describe", "pvc/block")

	t.Log("The PodMonitor's port leads to each component's metrics.")
	for component, prefix := range map[string]string{"operator": "kubecoda_operator_", "vice": "kubecoda_vice_", "node": "kubecoda_venus_"} {
		awaitText(t, c, "the "+component, "\n"+prefix, func(ctx context.Context) (string, error) {
			// Another test replaces the plugins, so the pod is looked up each time.
			target, err := c.Kubectl(ctx, "get", "pods", inSystem, "--selector=app.kubernetes.io/component="+component, "--field-selector=spec.nodeName=core",
				"--sort-by=.metadata.creationTimestamp", `--output=jsonpath={.items[0].metadata.name}:{.items[0].spec.containers[0].ports[?(@.name=="metrics")].containerPort}`)
			if err != nil {
				return "", err
			}
			return c.Kubectl(ctx, "get", "--raw=/api/v1/namespaces/"+cluster.Namespace+"/pods/"+target+"/proxy/metrics")
		})
	}

	t.Log("Deleting the claims deletes only what they own and do not retain.")
	retained := u.kubectl("get", "pvc/retained", "--output=jsonpath={.spec.volumeName}")
	u.kubectl("delete", "pods,volumesnapshots,pvc", "--all", "--wait=false")
	u.await("<Released "+retained+">", "get", "pv", "--output=go-template=<"+
		`{{range .items}}{{with $pv := .}}{{with .spec.claimRef}}{{if eq .namespace "claims"}}{{$pv.status.phase}} {{$pv.metadata.name}}{{end}}{{end}}{{end}}{{end}}>`)
	u.await("<claims/existing kubecoda-system/"+retained+" >", "get", "codavolumes", "--all-namespaces", "--output=go-template=<"+
		`{{range .items}}{{$admits := ""}}{{with .spec.access}}{{range .namespaces}}{{$admits = .name}}{{end}}{{end}}`+
		`{{if eq "claims" .metadata.namespace $admits}}{{.metadata.namespace}}/{{.metadata.name}} {{end}}{{end}}>`)
}

// capacity prints the size of /data in bytes.
const capacity = `echo $(( $(stat -f -c '%b * %S' /data) ))`

func (u claimant) kubectl(args ...string) string {
	u.t.Helper()
	return kubectl(u.t, u.c, append(args, inClaims)...)
}

func (u claimant) wait(condition, object string) {
	u.t.Helper()
	must(u.t, u.c.Wait(u.t.Context(), condition, object, inClaims))
}

// pod starts a pod that has each of the claims at /NAME.
func (u claimant) pod(name string, node *cluster.Node, claims ...string) *pod {
	u.t.Helper()
	var mounts, volumes string
	for _, claim := range claims {
		mounts += fmt.Sprintf("{name: %s, mountPath: /%[1]s},", claim)
		volumes += fmt.Sprintf("{name: %s, persistentVolumeClaim: {claimName: %[1]s}},", claim)
	}
	u.wait("create", "serviceaccount/default")
	must(u.t, u.c.Apply(u.t.Context(), fmt.Sprintf(`
apiVersion: v1
kind: Pod
metadata: {name: %s, namespace: claims}
spec:
  nodeSelector: {kubernetes.io/hostname: %s}
  terminationGracePeriodSeconds: 1
  containers: [{name: shell, image: "busybox:1.37", volumeMounts: [%s]}]
  volumes: [%s]`, name, node.Name, mounts, volumes)))
	u.wait("condition=Ready", "pod/"+name)
	return &pod{t: u.t, cluster: u.c, name: name, shell: node.Pod("claims", name)}
}

// await waits until kubectl prints want.
func (u claimant) await(want string, args ...string) {
	u.t.Helper()
	awaitOutput(u.t, u.c, want, append(args, inClaims)...)
}
