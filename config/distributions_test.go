package config_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
)

func TestDistributionsGetWhatTheyNeed(t *testing.T) {
	t.Parallel()
	wants := map[string][]string{
		"k3s.yaml":       {"--kubelet-dir=/var/lib/kubelet", "--keep-free=6%"},
		"k0s.yaml":       {"--kubelet-dir=/var/lib/k0s/kubelet", "/var/lib/k0s/kubelet/plugins_registry"},
		"microk8s.yaml":  {"--kubelet-dir=/var/snap/microk8s/common/var/lib/kubelet", "--keep-free=6%"},
		"talos.yaml":     {"--state-dir=/var/lib/kubelet/kubecoda", "/var/lib/kubelet/kubecoda/keeper"},
		"openshift.yaml": {"system:openshift:scc:privileged", "system:openshift:scc:nonroot-v2"},
		"gke.yaml":       {"standard-rwo", "kind: ResourceQuota"},
	}
	files, err := os.ReadDir(chart + "/distributions")
	if err != nil || len(files) != len(wants) {
		t.Fatalf("there are %d files for %d distributions (%v)", len(files), len(wants), err)
	}
	for file, texts := range wants {
		t.Run(file, func(t *testing.T) {
			t.Parallel()
			manifests := render(t, "--namespace", "default", "--values", chart+"/distributions/"+file)
			for _, text := range texts {
				if !strings.Contains(string(manifests), text) {
					t.Errorf("the manifests lack %q", text)
				}
			}
			wantAccepted(t, manifests)
		})
	}
}

func TestOpenShiftGrantsEachPodItsConstraint(t *testing.T) {
	t.Parallel()
	objects := decode(t, render(t, "--set", "openShift=true"))
	for name, object := range objects {
		var grant *unstructured.Unstructured
		var want string
		switch object.GetKind() {
		case "DaemonSet":
			grant, want = objects["RoleBinding/kubecoda-privileged"], "name:"+podOf(t, object).ServiceAccountName+" "
		case "Deployment":
			grant, want = objects["RoleBinding/kubecoda-nonroot"], "name:"+podOf(t, object).ServiceAccountName+" "
		case "Job": // A hook may run before the release's bindings exist.
			grant, want = objects["ClusterRole/"+podOf(t, object).ServiceAccountName], "nonroot-v2"
		default:
			continue
		}
		if !strings.Contains(fmt.Sprint(grant.Object), want) {
			t.Errorf("%s is not covered by %v", name, grant.Object)
		}
	}
}

func TestNetworkPoliciesAdmitEachPortThatIsServed(t *testing.T) {
	t.Parallel()
	objects := decode(t, render(t, "--set", "networkPolicy.viceFrom[0].ipBlock.cidr=2001:db8::/32,"+
		"networkPolicy.metricsFrom[0].namespaceSelector.matchLabels.team=monitoring"))
	got := map[string]string{}
	for _, object := range objects {
		rules, _, _ := unstructured.NestedSlice(object.Object, "spec", "ingress")
		for _, rule := range rules {
			ports, _, _ := unstructured.NestedSlice(rule.(map[string]any), "ports")
			for _, port := range ports {
				got[fmt.Sprint(port.(map[string]any)["port"])] = fmt.Sprint(rule.(map[string]any)["from"])
			}
		}
	}
	const monitoring = "[map[namespaceSelector:map[matchLabels:map[team:monitoring]]]]"
	want := map[string]string{
		"8080": monitoring, "9243": monitoring,
		"7243": "[map[podSelector:map[matchLabels:map[app.kubernetes.io/name:kubecoda]]] map[ipBlock:map[cidr:2001:db8::/32]]]",
		"7244": "[map[podSelector:map[matchLabels:map[app.kubernetes.io/component:node app.kubernetes.io/name:kubecoda]]]]",
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
	ports := slices.Concat(podOf(t, objects["DaemonSet/kubecoda-node"]).Containers[0].Ports, podOf(t, objects["Deployment/kubecoda-operator"]).Containers[0].Ports)
	for _, port := range ports {
		if port.Name != "probes" && got[fmt.Sprint(port.ContainerPort)] == "" {
			t.Errorf("no policy admits the port %s", port.Name)
		}
	}
	if strings.Contains(string(render(t, "--set", "networkPolicy.enabled=false")), "kind: NetworkPolicy") {
		t.Error("networkPolicy.enabled=false still makes policies")
	}
}
