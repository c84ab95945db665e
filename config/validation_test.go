package config_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

const (
	group   = "VolumeStorageGroup"
	volume  = "CodaVolume"
	profile = "HoardProfile"
)

func TestDefaults(t *testing.T) {
	cluster := kubetest.Get(t)
	for kind, want := range map[string]map[string]any{
		group:  {"replicas": int64(1), "storage": map[string]any{"size": "10Gi"}},
		volume: {"volumeStorageGroup": "default", "coherence": "Auto", "onUpdate": "Invalidate", "writeMode": "WriteBack", "ordering": "Ordered", "locks": "Connected", "onMiss": "Fail", "peerFetch": true},
	} {
		object := newObject(t, kind, "plain", "null")
		if err := cluster.Create(t.Context(), object, client.DryRunAll); err != nil {
			t.Fatal(err)
		}
		if diff := cmp.Diff(want, object.Object["spec"]); diff != "" {
			t.Errorf("%s (-want +got):\n%s", kind, diff)
		}
	}
}

func TestProfileDefaults(t *testing.T) {
	object := newObject(t, profile, "plain", "{volume: v, entries: [{path: a}]}")
	if err := kubetest.Get(t).Create(t.Context(), object, client.DryRunAll); err != nil {
		t.Fatal(err)
	}
	entry := map[string]any{"path": "a", "priority": int64(hoardspec.DefaultPriority), "reach": string(hoardspec.Descendants)}
	want := map[string]any{"volume": "v", "scale": int64(hoardspec.FullScale), "entries": []any{entry}}
	if diff := cmp.Diff(want, object.Object["spec"]); diff != "" {
		t.Errorf("-want +got:\n%s", diff)
	}
}

func TestValidationOnCreate(t *testing.T) {
	cluster := kubetest.Get(t)
	for _, c := range []struct{ kind, name, spec, refusal string }{
		{group, strings.Repeat("a", 40), `{}`, ""},
		{group, strings.Repeat("a", 41), `{}`, "part of Service names"},
		{group, "a.b", `{}`, "part of Service names"},
		{group, "1st", `{}`, "part of Service names"},
		{group, "a", `{replicas: 3}`, ""},
		{group, "a", `{replicas: 5}`, ""},
		{group, "a", `{replicas: 0}`, "1, 3 or 5 servers"},
		{group, "a", `{replicas: 2}`, "1, 3 or 5 servers"},
		{group, "a", `{replicas: 7}`, "1, 3 or 5 servers"},
		{group, "a", `{storage: {size: 1000000}}`, ""},
		{group, "a", `{storage: {size: "0"}}`, "size must be positive"},
		{volume, "a", `{capacity: 1.5Gi}`, ""},
		{volume, "a", `{capacity: 4096}`, ""},
		{volume, "a", `{capacity: -1Gi}`, "capacity must be positive"},
		{volume, "a", `{capacity: "1e30"}`, "below 4Ei"},
		{volume, "a", `{capacity: 10GB}`, "with no B and no space"},
		{group, "a", `{storage: {size: 10 GiB}}`, "with no B and no space"},
		{volume, "a", `{capacity: "1e1.5"}`, "spec.capacity"},
		{volume, "a", `{coherence: FileCallbacks, onUpdate: Push, writeMode: WriteThrough, ordering: Independent, locks: Cluster}`, ""},
		{volume, "a", `{coherence: Strong}`, `supported values: "Auto", "VolumeCallbacks", "FileCallbacks", "ValidateOnOpen"`},
		{volume, "a", `{onUpdate: Pull}`, `supported values: "Invalidate", "Push"`},
		{volume, "a", `{writeMode: Sync}`, `supported values: "WriteBack", "WriteThrough"`},
		{volume, "a", `{ordering: Strict}`, `supported values: "Ordered", "Independent"`},
		{volume, "a", `{locks: None}`, `supported values: "Connected", "Node", "Cluster"`},
		{volume, "a", `{resolvers: [{glob: "*", resolver: Append}]}`, ""},
		{volume, "a", `{resolvers: [{glob: "*", resolver: Guess}]}`, `supported values: "KeepBoth"`},
		{volume, "a", `{resolvers: [{resolver: Append}]}`, "glob: Required"},
		{group, "a", `{external: {secretName: hub}, revokedNodes: [a]}`, ""},
		{group, "a", `{external: {secretName: hub}, replicas: 3}`, "runs at its hub"},
		{group, "a", `{external: {secretName: hub}, caSecretName: own}`, "runs at its hub"},
		{group, "a", `{caSecretName: own, caGeneration: 1}`, "change its Secret"},
		{group, "a", `{revokedNodes: [a, a@ship, "*@ship"]}`, ""},
		{group, "a", `{revokedNodes: ["*"]}`, "spec.revokedNodes"},
		{group, "a", `{revokedNodes: ["admin:kubecoda-operator"]}`, "spec.revokedNodes"},
		{group, "a", `{expose: {nodePort: 30000}}`, "needs type NodePort"},
		{volume, "a", `{access: {namespaces: [{name: "*", mode: ReadOnly}], nodes: [{name: "*@ship"}, {selector: {a: b}}]}}`, ""},
		{volume, "a", `{access: {namespaces: [{name: "team-*"}]}}`, "or '*' for all"},
		{volume, "a", `{access: {nodes: [{name: "shop-*"}]}}`, "give the name of a node"},
		{volume, "a", `{access: {nodes: [{mode: ReadOnly}]}}`, "either a name or a selector"},
		{volume, "a", `{access: {nodes: [{name: a, mode: None}]}}`, `supported values: "ReadOnly", "ReadWrite"`},
		{volume, "a", `{access: {nodes: []}}`, "at least 1"},
		{volume, "a", `{onMiss: Hang}`, `supported values: "Fail", "Wait"`},
		{volume, "a", `{source: team/b, snapshot: true}`, ""},
		{volume, "a", `{source: a/b/c}`, "NAME or NAMESPACE/NAME"},
		{volume, "a", `{snapshot: true}`, "needs a source"},
		{volume, "a", `{externalName: team/b, peerFetch: false}`, ""},
		{volume, "a", `{externalName: team/b, capacity: 1Gi}`, "the hub decides"},
		{volume, "a", `{externalName: team/b, ordering: Independent}`, "the hub decides"},
		{volume, "a", `{externalName: team/b, locks: Node}`, ""}, // the default of earlier releases, which is stored
		{volume, "a", `{externalName: team/b, locks: Cluster}`, "the hub decides"},
		{profile, "a", `{volume: v, scale: 1, entries: [{path: a..b, priority: 1000, reach: Children, static: true, include: ["*.onnx"]}]}`, ""},
		{profile, "a", `{claimName: c, entries: [{path: ., reach: Object}]}`, ""},
		{profile, "a", `{entries: [{path: a}]}`, "either a volume or a claimName"},
		{profile, "a", `{volume: v, entries: []}`, "at least 1"},
		{profile, "a", `{volume: v, scale: 101, entries: [{path: a}]}`, "less than or equal to 100"},
		{profile, "a", `{volume: v, entries: [{path: a, priority: 0}]}`, "greater than or equal to 1"},
		{profile, "a", `{volume: v, entries: [{path: a, priority: 1001}]}`, "less than or equal to 1000"},
		{profile, "a", `{volume: v, entries: [{path: ../a}]}`, "cannot contain '..'"},
		{profile, "a", `{volume: v, entries: [{path: a, reach: Object, exclude: [b]}]}`, "need the reach Children or Descendants"},
	} {
		err := cluster.Create(t.Context(), newObject(t, c.kind, c.name, c.spec), client.DryRunAll)
		wantRefusal(t, fmt.Sprint(c), err, c.refusal)
	}
}

func TestValidationOnUpdate(t *testing.T) {
	cluster := kubetest.Get(t)
	objects := make(map[string]*unstructured.Unstructured)
	for _, kind := range []string{group, volume} {
		objects[kind] = newObject(t, kind, "", "{}")
		objects[kind].SetGenerateName("edited-")
		if err := cluster.Create(t.Context(), objects[kind]); err != nil {
			t.Fatal(err)
		}
	}
	for _, c := range []struct{ kind, spec, refusal string }{
		{group, `{"placement": {"nodeSelector": {"a": "b"}}}`, ""},
		{group, `{"storage": {"size": "10240Mi"}}`, ""},
		{group, `{"storage": {"size": "20Gi"}}`, "size cannot be changed"},
		{group, `{"storage": {"storageClassName": "fast"}}`, "storageClassName cannot be changed"},
		{volume, `{"capacity": "2Gi"}`, ""},
		{volume, `{"volumeStorageGroup": "other"}`, "cannot move to another group"},
		{volume, `{"source": "other"}`, "source cannot be changed"},
		{volume, `{"snapshot": true}`, "snapshot cannot be changed"},
		{volume, `{"externalName": "other"}`, "externalName cannot be changed"},
		{group, `{"external": {"secretName": "hub"}}`, "cannot become external"},
	} {
		patch := client.RawPatch(types.MergePatchType, []byte(`{"spec": `+c.spec+`}`))
		err := cluster.Patch(t.Context(), objects[c.kind].DeepCopy(), patch, client.DryRunAll)
		wantRefusal(t, fmt.Sprint(c), err, c.refusal)
	}
}

func newObject(t *testing.T, kind, name, spec string) *unstructured.Unstructured {
	t.Helper()
	text := fmt.Sprintf("{apiVersion: kubecoda.io/v1alpha1, kind: %s, metadata: {name: %q, namespace: default}, spec: %s}", kind, name, spec)
	return decode(t, []byte(text))[kind+"/"+name]
}

// wantRefusal wants no error if refusal is empty.
func wantRefusal(t *testing.T, what string, err error, refusal string) {
	t.Helper()
	if (err == nil) != (refusal == "") || err != nil && !strings.Contains(err.Error(), refusal) {
		t.Errorf("%s: got %v", what, err)
	}
}
