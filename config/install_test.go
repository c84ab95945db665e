// Package config_test checks the two ways to install KubeCoda: the kustomize
// files here, and the chart.
package config_test

import (
	"bytes"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/controllers/rollout"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

const chart = "../charts/kubecoda"

func TestMain(m *testing.M) { os.Exit(kubetest.Main(m)) }

func TestChartAndKustomizeAgree(t *testing.T) {
	want := decode(t, run(t, "kustomize", "build", "default"))
	delete(want, "Namespace/"+kubetest.Namespace)
	const group = "VolumeStorageGroup/default"
	want[group] = decode(t, []byte(podOf(t, want["Job/kubecoda-installer"]).Containers[0].Args[0]))[group]
	maps.DeleteFunc(want, func(name string, _ *unstructured.Unstructured) bool {
		return strings.HasSuffix(name, "/kubecoda-installer")
	})
	want[group].SetAnnotations(map[string]string{"helm.sh/resource-policy": "keep"})

	// kubectl waits for no DaemonSet, and upgrades CRDs, so it needs neither the rollout nor the hooks.
	fromChart := func(args ...string) map[string]*unstructured.Unstructured {
		objects := decode(t, render(t, append(args, "--namespace", kubetest.Namespace, "--no-hooks")...))
		maps.DeleteFunc(objects, func(name string, _ *unstructured.Unstructured) bool {
			return strings.HasSuffix(name, "/kubecoda-rollout")
		})
		return objects
	}
	if diff := cmp.Diff(want, fromChart()); diff != "" {
		t.Errorf("(-kustomize +chart):\n%s", diff)
	}

	maps.Copy(want, decode(t, run(t, "kustomize", "build", "snapshots")))
	withSnapshots := fromChart("--api-versions", "snapshot.storage.k8s.io/v1/VolumeSnapshotClass")
	if diff := cmp.Diff(want, withSnapshots); diff != "" {
		t.Errorf("with snapshots (-kustomize +chart):\n%s", diff)
	}
}

func TestChartPassesLint(t *testing.T) {
	run(t, "helm", "lint", "--strict", chart)
}

func TestChartInstallsIntoAnyNamespace(t *testing.T) {
	manifests := render(t, "--namespace", "2024") // A number, unless it is quoted.
	if bytes.Contains(manifests, []byte(kubetest.Namespace)) {
		t.Errorf("the manifests still name %s", kubetest.Namespace)
	}
	objects := decode(t, manifests)
	for _, name := range []string{"Deployment/kubecoda-operator", "DaemonSet/kubecoda-node", "Role/kubecoda-operator"} {
		if got := objects[name].GetNamespace(); got != "2024" {
			t.Errorf("%s is in namespace %q", name, got)
		}
	}
}

func TestStalenessBoundIsAValue(t *testing.T) {
	manifests := render(t, "--set", "node.disconnectAfter=30s")
	wantArg(t, podOf(t, decode(t, manifests)["DaemonSet/kubecoda-node"]), "--disconnect-after=30s")
}

func TestOneValueMovesKubeletsRoot(t *testing.T) {
	const root = "/mnt/disk #2: k0s/kubelet"
	manifests := render(t, "--set-literal", "node.kubeletDir="+root+"/")
	if bytes.Contains(manifests, []byte("/var/lib/kubelet")) {
		t.Error("the manifests still name /var/lib/kubelet")
	}
	pod := podOf(t, decode(t, manifests)["DaemonSet/kubecoda-node"])
	wantArg(t, pod, "--kubelet-dir="+root)
	for i, mount := range pod.Containers[0].VolumeMounts {
		if host := pod.Volumes[i].HostPath.Path; host != mount.MountPath {
			t.Errorf("the node's %q is the plugin's %q", host, mount.MountPath)
		}
	}
}

func TestValuesReachTheirObjects(t *testing.T) {
	objects := decode(t, render(t, "--values", "testdata/values.yaml"))
	operator := podOf(t, objects["Deployment/kubecoda-operator"])
	node := podOf(t, objects["DaemonSet/kubecoda-node"])
	controller := podOf(t, objects["Deployment/kubecoda-controller"])
	wantArg(t, operator, "--vice-image=example.com:5000/coda:v2")
	wantArg(t, operator, "--vice-image-pull-policy=Never")
	wantArg(t, operator, "--vice-image-pull-secret=registry")
	wantArg(t, node, "--state-dir=/data/coda")
	wantArg(t, node, "--cache-size=20000000000")

	for role, pod := range map[string]corev1.PodSpec{"operator": operator, "node": node, "controller": controller} {
		container := pod.Containers[0]
		got := []string{
			container.Image, string(container.ImagePullPolicy), pod.ImagePullSecrets[0].Name,
			pod.NodeSelector["role"], pod.Tolerations[0].Key, container.Resources.Limits.Memory().String(),
		}
		if want := []string{"example.com:5000/coda:v2", "Never", "registry", role, role, "1Gi"}; !slices.Equal(got, want) {
			t.Errorf("%s has %q, want %q", role, got, want)
		}
	}

	want := map[string]any{
		"replicas":  int64(3),
		"storage":   map[string]any{"size": "1Ti", "storageClassName": ""},
		"resources": map[string]any{"requests": map[string]any{"cpu": "2", "memory": "128Mi"}},
		"placement": map[string]any{
			"shareNodes":   true,
			"nodeSelector": map[string]any{"role": "vice"},
			"tolerations":  []any{map[string]any{"key": "vice", "operator": "Exists"}},
		},
	}
	if diff := cmp.Diff(want, objects["VolumeStorageGroup/default"].Object["spec"]); diff != "" {
		t.Errorf("the group (-want +got):\n%s", diff)
	}
	if _, ok := decode(t, render(t, "--set", "vice.enabled=false"))["VolumeStorageGroup/default"]; ok {
		t.Error("vice.enabled=false still makes a group")
	}
}

func TestAPIServerAcceptsChartAndSamples(t *testing.T) {
	for _, manifests := range [][]byte{
		render(t, "--namespace", "default"),
		render(t, "--namespace", "default", "--values", "testdata/values.yaml"),
		run(t, "kustomize", "build", "group"),
		run(t, "kustomize", "build", "samples"),
	} {
		wantAccepted(t, manifests)
	}
}

func wantAccepted(t *testing.T, manifests []byte) {
	t.Helper()
	cluster := kubetest.Get(t)
	for name, object := range decode(t, manifests) {
		err := cluster.Apply(t.Context(), client.ApplyConfigurationFromUnstructured(object),
			client.DryRunAll, client.ForceOwnership, client.FieldOwner("test"))
		if err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestOnlyTheNodesPodsNeedPrivileges(t *testing.T) {
	cluster, checked := kubetest.Get(t), 0
	for name, object := range decode(t, render(t, "--namespace", kubetest.Namespace)) {
		if !slices.Contains([]string{"Deployment", "Job", "DaemonSet"}, object.GetKind()) {
			continue
		}
		pod := &corev1.Pod{ObjectMeta: metav1.ObjectMeta{Namespace: kubetest.Namespace, Name: object.GetName()}, Spec: podOf(t, object)}
		err := cluster.Create(t.Context(), pod, client.DryRunAll)
		if checked++; object.GetKind() != "DaemonSet" && err != nil {
			t.Errorf("a restricted namespace refuses the pod of %s: %v", name, err)
		} else if object.GetKind() == "DaemonSet" && (err == nil || !strings.Contains(err.Error(), "violates PodSecurity")) {
			t.Errorf("to the pod of %s, a restricted namespace says %v", name, err)
		}
	}
	if checked != 7 {
		t.Errorf("the chart has %d workloads, want the operator, the controller, the rollout, two hooks, the plugin and the keeper", checked)
	}
}

func render(t *testing.T, args ...string) []byte {
	t.Helper()
	return run(t, "helm", append([]string{"template", "kubecoda", chart, "--include-crds"}, args...)...)
}

func run(t *testing.T, tool string, args ...string) []byte {
	t.Helper()
	path, err := exec.LookPath(kubetest.Path("bin/" + tool))
	if err != nil {
		kubetest.Unavailable(t, "needs bin/"+tool+"; run make envtest")
	}
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), path, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", cmd, err, out, &stderr)
	}
	return out
}

// decode returns objects by KIND/NAME. In place of a PodTemplate it has the DaemonSet that the rollout makes.
func decode(t *testing.T, manifests []byte) map[string]*unstructured.Unstructured {
	t.Helper()
	list, err := kubetest.Decode(manifests)
	if err != nil {
		t.Fatal(err)
	}
	objects := make(map[string]*unstructured.Unstructured)
	for _, object := range list {
		if object.GetKind() == "PodTemplate" {
			object = daemonSetOf(t, object)
		}
		objects[object.GetKind()+"/"+object.GetName()] = object
	}
	return objects
}

// daemonSetOf leaves out the rollout's own annotations and owner, and the empty fields that Go's types add.
func daemonSetOf(t *testing.T, template *unstructured.Unstructured) *unstructured.Unstructured {
	t.Helper()
	set, err := rollout.DaemonSet(template)
	must(t, err)
	spec, err := runtime.DefaultUnstructuredConverter.ToUnstructured(&set.Spec)
	must(t, err)
	spec["template"] = template.Object["template"]
	object := &unstructured.Unstructured{Object: map[string]any{"apiVersion": "apps/v1", "kind": "DaemonSet", "spec": spec}}
	object.SetNamespace(set.Namespace)
	object.SetName(set.Name)
	object.SetLabels(set.Labels)
	return object
}

func podOf(t *testing.T, workload *unstructured.Unstructured) (pod corev1.PodSpec) {
	t.Helper()
	fields, _, err := unstructured.NestedMap(workload.Object, "spec", "template", "spec")
	if err == nil {
		err = runtime.DefaultUnstructuredConverter.FromUnstructuredWithValidation(fields, &pod, true)
	}
	if err != nil {
		t.Fatal(err)
	}
	return pod
}

func wantArg(t *testing.T, pod corev1.PodSpec, arg string) {
	t.Helper()
	if args := pod.Containers[0].Args; !slices.Contains(args, arg) {
		t.Errorf("%q is not among %q", arg, args)
	}
}
