//go:build e2e

package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/test/cluster"
)

func TestPodWritesWhileItsServersChange(t *testing.T) {
	ctx := t.Context()
	c := install(t)
	change := func(spec string) {
		t.Helper()
		kubectl(t, c, "patch", "vsg/elastic", "--type=merge", "--patch=spec: "+spec)
	}

	t.Log("A pod writes to a group of one, and goes on until the end.")
	kubectl(t, c, "apply", "--filename=test/e2e/testdata/replication.yaml")
	writer, reader := readyPod(t, c, c.Edge, "recorder"), readyPod(t, c, c.Core, "auditor")
	settle := func(members int32) v1alpha1.VolumeStorageGroupStatus {
		t.Helper()
		status := awaitGroup(t, c, "is at rest", func(s v1alpha1.VolumeStorageGroupStatus) bool {
			return s.ReadyReplicas == members &&
				meta.IsStatusConditionFalse(s.Conditions, v1alpha1.ConditionProgressing) &&
				meta.IsStatusConditionFalse(s.Conditions, v1alpha1.ConditionDegraded)
		})
		awaitNewWrites(writer, reader)
		return status
	}
	id := settle(1).GroupID

	t.Log("The group is to have three members, but only one node has disks.")
	change("{replicas: 3}")
	awaitGroup(t, c, "keeps its members apart", func(s v1alpha1.VolumeStorageGroupStatus) bool {
		return len(s.Members) == 3 && s.Members[2].Problem == "no node will take its pod" && s.Leader != ""
	})

	t.Log("They may share that node. The group grows.")
	change("{placement: {shareNodes: true}}")
	leader := settle(3).Leader

	t.Log("The leader's pod is deleted.")
	kubectl(t, c, "delete", inSystem, "pod", leader, patiently)
	must(t, c.Wait(ctx, "condition=Ready", "pod/"+leader, inSystem))
	settle(3)

	t.Log("An upgrade restarts every member.")
	change("{resources: {requests: {memory: 100Mi}}}")
	settle(3)
	must(t, c.Wait(ctx, "jsonpath={.status.updatedReplicas}=3", "statefulset/elastic-vice", inSystem))

	t.Log("The first member loses its claim, and is rebuilt on another.")
	kubectl(t, c, "delete", inSystem, "pvc", "data-elastic-vice-0", patiently) // It goes once the operator has ended its pod.
	settle(3)

	t.Log("The group shrinks to that member, which has everything that the pod wrote.")
	change("{replicas: 1}")
	if got := settle(1).GroupID; got != id {
		t.Errorf("the group was %s, and is now %s", id, got)
	}
	kubectl(t, c, "wait", inSystem, "--for=delete", "pod/elastic-vice-1", "pod/elastic-vice-2", patiently)
	writer.run("touch stop; until [ -e stopped ]; do sleep 0.1; done", "/tmp")
	writer.wantLikePlain(volume)
	reader.awaitTree(volume, writer.tree(plain))
}

// awaitGroup waits until the group's status is of its present spec, and ok.
func awaitGroup(t *testing.T, c *cluster.Cluster, what string, ok func(v1alpha1.VolumeStorageGroupStatus) bool) (status v1alpha1.VolumeStorageGroupStatus) {
	t.Helper()
	must(t, c.Eventually(t.Context(), "the group "+what, func(ctx context.Context) error {
		text, err := c.Kubectl(ctx, "get", "vsg/elastic", "--output=json")
		if err != nil {
			return err
		}
		var group v1alpha1.VolumeStorageGroup
		if err := json.Unmarshal([]byte(text), &group); err != nil {
			return err
		}
		if status = group.Status; status.ObservedGeneration != group.Generation || !ok(status) {
			return fmt.Errorf("its status is %+v", status)
		}
		return nil
	}))
	return status
}

// awaitNewWrites waits until reader sees a record that writer has yet to write.
// It reads no record, so that in the end they all have to come from Vice.
func awaitNewWrites(writer, reader *pod) {
	writer.t.Helper()
	count := writer.output("until cat " + plain + "/count; do sleep 0.1; done")
	reader.await(fmt.Sprintf(`[ "$(cat %s/count)" -gt %s ]`, volume, count))
}
