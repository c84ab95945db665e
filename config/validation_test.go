package config_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/test/kubetest"
)

const (
	group  = "VolumeStorageGroup"
	volume = "CodaVolume"
)

func TestDefaults(t *testing.T) {
	cluster := kubetest.Get(t)
	for kind, want := range map[string]map[string]any{
		group:  {"replicas": int64(1), "storage": map[string]any{"size": "10Gi"}},
		volume: {"volumeStorageGroup": "default", "coherence": "Auto", "onUpdate": "Invalidate", "writeMode": "WriteBack", "locks": "Node", "onMiss": "Fail", "peerFetch": true},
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
		{volume, "a", `{capacity: 10GB}`, "spec.capacity"},
		{volume, "a", `{capacity: "1e1.5"}`, "spec.capacity"},
		{volume, "a", `{coherence: FileCallbacks, onUpdate: Push, writeMode: WriteThrough, locks: Cluster}`, ""},
		{volume, "a", `{coherence: Strong}`, `supported values: "Auto", "VolumeCallbacks", "FileCallbacks", "ValidateOnOpen"`},
		{volume, "a", `{onUpdate: Pull}`, `supported values: "Invalidate", "Push"`},
		{volume, "a", `{writeMode: Sync}`, `supported values: "WriteBack", "WriteThrough"`},
		{volume, "a", `{locks: None}`, `supported values: "Node", "Cluster"`},
		{volume, "a", `{resolvers: [{glob: "*", resolver: Append}]}`, ""},
		{volume, "a", `{resolvers: [{glob: "*", resolver: Guess}]}`, `supported values: "KeepBoth"`},
		{volume, "a", `{resolvers: [{resolver: Append}]}`, "glob: Required"},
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
