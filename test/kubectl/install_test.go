package kubectl

import (
	"os"
	"strings"
	"testing"

	batchv1 "k8s.io/api/batch/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/rig"
)

func TestInstallersJobMakesTheGroupOnce(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	manifests, err := os.ReadFile(kubetest.Path("config/group/job.yaml"))
	rig.Check(t, err)
	objects, err := kubetest.Decode(manifests)
	rig.Check(t, err)
	var job batchv1.Job
	rig.Check(t, runtime.DefaultUnstructuredConverter.FromUnstructured(objects[0].Object, &job))
	container := job.Spec.Template.Spec.Containers[0]

	for _, replicas := range []string{"replicas: 3", "replicas: 1"} {
		_, err := rig.Run(u.command("coda", append(container.Command[1:], strings.Replace(container.Args[0], "replicas: 1", replicas, 1))...))
		rig.Check(t, err)
	}
	var group v1alpha1.VolumeStorageGroup
	if err := u.Get(t.Context(), client.ObjectKey{Name: "default"}, &group); err != nil || group.Spec.Replicas != 3 {
		t.Errorf("got %+v, %v", group.Spec, err)
	}
	rig.WantRefusal(t, u.command("coda", "operator", "create-group", "{apiVersion: v1, kind: Pod}"), "not a VolumeStorageGroup")
}
