package kubectl

import (
	"fmt"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/test/rig"
)

func TestHoardWaitTrustsNoEarlierVerdict(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	p := &v1alpha1.HoardProfile{ObjectMeta: u.named("models"), Spec: v1alpha1.HoardProfileSpec{Volume: "models", Entries: []v1alpha1.HoardEntry{{Path: "."}}}}
	u.create(p)
	p.Status.ObservedGeneration = p.Generation
	p.Status.Conditions = []metav1.Condition{{
		Type: v1alpha1.ConditionHoarded, Status: metav1.ConditionTrue, Reason: "Complete", ObservedGeneration: p.Generation, LastTransitionTime: metav1.Now(),
	}}
	rig.Check(t, u.Status().Update(t.Context(), p))
	u.wantRefusal("hoard wait modls", `no HoardProfile "modls"`)
	u.wantRefusal("hoard wait models --timeout 1s", "the operator has not answered")
	if u.profile("models").Spec.Refresh == "" {
		t.Error("the nodes have not been asked for a new version")
	}

	t.Log("Nor does it pass over a release that is still on its publisher's node.")
	u.report("office", v1alpha1.NodeReport{Volumes: []v1alpha1.VolumeReport{{
		Name: fmt.Sprint(u.namespace, "/models"), VolumeName: "v", Link: v1alpha1.LinkDisconnected, Backlog: v1alpha1.Backlog{PendingRecords: 3},
	}}})
	u.wantRefusal("hoard wait models", "office is cut off, and has changes that Vice lacks")
	u.wantRefusal("hoard wait models --no-sync --timeout 1s", "the time is up")
}
