package config_test

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"

	"github.com/kubecoda/kubecoda/internal/parse"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

func TestValuesShapeTheStorageClass(t *testing.T) {
	t.Parallel()
	want := map[string]any{
		"apiVersion": "storage.k8s.io/v1", "kind": "StorageClass",
		"metadata":    map[string]any{"name": "edge", "annotations": map[string]any{"storageclass.kubernetes.io/is-default-class": "true"}},
		"provisioner": "csi.kubecoda.io", "reclaimPolicy": "Retain", "allowVolumeExpansion": true, "mountOptions": []any{"noexec"},
		"parameters": map[string]any{"resolvers": "*.log:Append", "ordering": "Independent", "peerFetch": "false", "capacity": "20000000000"},
	}
	if diff := cmp.Diff(want, decode(t, render(t, "--values", "testdata/values.yaml"))["StorageClass/edge"].Object); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestValuesAreReadAsFlagsAre(t *testing.T) {
	t.Parallel()
	for size, quantity := range map[string]string{"10GB": "10G", "1.5 GiB": "1.5Gi", "500K": "500k", "900000kib": "900000Ki"} {
		objects := decode(t, render(t, "--set", "node.reportInterval=1d,node.disconnectAfter=1 min,node.uploadLimit=8 Mbit/s,node.downloadLimit=unlimited,"+
			"storageClass.parameters.locks=cluster,storageClass.parameters.writeMode=write-back,storageClass.parameters.peerFetch=off,"+
			"storageClass.parameters.capacity="+size+",node.cache.size="+size+",vice.storage.size="+size))
		if got, _, _ := unstructured.NestedString(objects["VolumeStorageGroup/default"].Object, "spec", "storage", "size"); got != quantity {
			t.Errorf("%s became %q, want %q", size, got, quantity)
		}
	}
}

// A value that the schema lets through and a flag refuses would keep the plugin from starting.
func TestSchemaAdmitsOnlyWhatFlagsRead(t *testing.T) {
	t.Parallel()
	var schema struct {
		Definitions map[string]struct{ Pattern string }
	}
	text, err := os.ReadFile(chart + "/values.schema.json")
	if err := errors.Join(err, json.Unmarshal(text, &schema)); err != nil {
		t.Fatal(err)
	}
	units := strings.Fields("B b k K m M G g Ki ki KiB kb MB Mb Mi mib GB GiB T bit Mbit Mibit Mbps MBps kbps ms s h d D w y min mins hours days")
	for kind, read := range map[string]func(string) error{
		"size":     func(text string) error { _, err := parse.Size(text); return err },
		"rate":     func(text string) error { _, err := parse.Rate(text); return err },
		"duration": func(text string) error { _, err := parse.Duration(text); return err },
	} {
		pattern := regexp.MustCompile(schema.Definitions[kind].Pattern)
		for _, number := range []string{"7", "010", "1.5", ".5", "1,5", "-1"} {
			for _, unit := range append(units, "") {
				for _, value := range []string{number + unit, number + " " + unit, number + unit + "/s"} {
					if err := read(value); err != nil && pattern.MatchString(value) {
						t.Errorf("the schema admits the %s %q: %v", kind, value, err)
					}
				}
			}
		}
	}
}

func TestBadValuesAreRefused(t *testing.T) {
	t.Parallel()
	render(t) // The test cannot run without helm.
	for values, causes := range map[string][]string{
		"vice.replicas=2,vice.replica=3,node.cache.size=500m,node.uploadLimit=8Mb,vice.storage.size=0,node.kubeletDir=kubelet,node.disconnectAfter=30," +
			"storageClass.reclaimPolicy=Recycle,storageClass.parameters.locks=Global": {
			"/vice/replicas", "'replica' not allowed", "/node/cache/size", "/node/uploadLimit", "/vice/storage/size", "/node/kubeletDir", "/node/disconnectAfter",
			"/storageClass/reclaimPolicy", "/storageClass/parameters/locks",
		},
		"node.uploadLimit=2k,node.downloadLimit=3999,node.cache.scrubRate=16kbit/s": {"/node/uploadLimit", "/node/downloadLimit", "/node/cache/scrubRate"},
		// In a file, these are keys with nothing after them.
		"node.awaitSuccessorSeconds=null,node.cache.size=null,storageClass.reclaimPolicy=null,vice.enabled=null": {
			"'awaitSuccessorSeconds'", "'size'", "'reclaimPolicy'", "'enabled'",
		},
		"image.repository=example.com/coda:v2,storageClass.name=Edge,node.cache.keepFree=95%": {"/image/repository", "/storageClass/name", "/node/cache/keepFree"},
		"storageClass.default=true":              {"Vice cannot keep its disks"},
		"vice.storage.storageClassName=kubecoda": {"Vice cannot keep its disks"},
	} {
		output, err := exec.CommandContext(t.Context(), kubetest.Path("bin/helm"), "template", chart, "--set", values).CombinedOutput()
		for _, cause := range causes {
			if err == nil || !strings.Contains(string(output), cause) {
				t.Errorf("want a refusal with %q, got %v: %.1000s", cause, err, output)
			}
		}
	}
}

// The end-to-end tests run the pinned source under the chart's names.
func TestChartNamesThePinnedSidecars(t *testing.T) {
	t.Parallel()
	pins, err := os.ReadFile("../hack/tools/sidecars/go.mod")
	if err != nil {
		t.Fatal(err)
	}
	for _, sidecar := range podOf(t, decode(t, render(t))["Deployment/kubecoda-controller"]).Containers[1:] {
		pinned := regexp.MustCompile(`external-` + sidecar.Name + `/v\d+ (\S+)`).FindSubmatch(pins)[1]
		if !strings.HasSuffix(sidecar.Image, "/csi-"+sidecar.Name+":"+string(pinned)) {
			t.Errorf("the chart has %s, and hack/tools/sidecars %s", sidecar.Image, pinned)
		}
	}
}

func TestMonitoringIsInstalledOnRequest(t *testing.T) {
	t.Parallel()
	objects := decode(t, render(t, "--set", "monitoring.enabled=true,monitoring.dashboard=true,monitoring.labels.release=prometheus"))
	groups, _, _ := unstructured.NestedSlice(objects["PrometheusRule/kubecoda"].Object, "spec", "groups")
	if len(groups) == 0 || objects["PodMonitor/kubecoda"].GetLabels()["release"] != "prometheus" {
		t.Errorf("got %v and %v", objects["PrometheusRule/kubecoda"], objects["PodMonitor/kubecoda"])
	}
	got, _, _ := unstructured.NestedString(objects["ConfigMap/kubecoda-dashboard"].Object, "data", "kubecoda.json")
	if want, err := os.ReadFile(chart + "/monitoring/dashboard.json"); err != nil || got != string(want) {
		t.Errorf("the ConfigMap has another dashboard (%v): %.200s", err, got)
	}
}

func TestReleaseNamesItsImage(t *testing.T) {
	t.Parallel()
	run(t, "kustomize", "version") // make would build what is missing.
	run(t, "helm", "version")
	dir := t.TempDir()
	release := exec.CommandContext(t.Context(), "make", "-C", "..", "dist-manifests", "RELEASE="+dir, "VERSION=1.2.3", "REPOSITORY=example.com:5000/coda")
	if output, err := release.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	install, err := os.ReadFile(dir + "/install.yaml")
	if err != nil {
		t.Fatal(err)
	}
	for _, manifests := range []string{string(install), string(run(t, "helm", "template", dir+"/kubecoda-1.2.3.tgz"))} {
		if strings.Contains(manifests, "kubecoda:dev") || !strings.Contains(manifests, "--vice-image=example.com:5000/coda:1.2.3") {
			t.Errorf("the images are %q", regexp.MustCompile(`image[:=].*`).FindAllString(manifests, -1))
		}
	}
}
