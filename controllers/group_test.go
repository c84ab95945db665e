package controllers_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

func TestGroupRunsVice(t *testing.T) {
	r := newRig(t)
	tolerations := []corev1.Toleration{{Key: "storage", Operator: "Exists", Effect: "NoExecute", TolerationSeconds: new(int64(5))}}
	group := r.createGroup(v1alpha1.VolumeStorageGroupSpec{
		Storage:   v1alpha1.Storage{Size: new(resource.MustParse("3Gi")), StorageClassName: new("fast")},
		Placement: v1alpha1.Placement{NodeSelector: map[string]string{"site": "core"}, Tolerations: tolerations},
		Resources: v1alpha1.Resources{Limits: corev1.ResourceList{"memory": resource.MustParse("1Gi")}},
	})
	r.awaitReason(group, v1alpha1.ReasonMembersNotReady)

	set := &appsv1.StatefulSet{ObjectMeta: r.child("-vice")}
	service := &corev1.Service{ObjectMeta: r.child("-vice")}
	members := &corev1.Service{ObjectMeta: r.child("-vice-members")}
	for _, obj := range []client.Object{set, service, members} {
		r.await(obj, func() bool { return metav1.IsControlledBy(obj, group) })
	}
	pod, claim := set.Spec.Template.Spec, set.Spec.VolumeClaimTemplates[0].Spec
	for _, c := range []struct {
		what      string
		got, want any
	}{
		{"servers", group.Status.Servers, []string{service.Spec.ClusterIP + ":7243"}},
		{"client selector", service.Spec.Selector, set.Spec.Template.Labels},
		{"member Service", set.Spec.ServiceName, members.Name},
		{"member address", members.Spec.ClusterIP, corev1.ClusterIPNone},
		{"image", pod.Containers[0].Image, "kubecoda:test"},
		{"memory", pod.Containers[0].Resources.Limits.Memory().String(), "1Gi"},
		{"site", pod.NodeSelector["site"], "core"},
		{"tolerations", pod.Tolerations, tolerations},
		{"size", claim.Resources.Requests.Storage().String(), "3Gi"},
		{"class", claim.StorageClassName, new("fast")},
	} {
		if diff := cmp.Diff(c.want, c.got); diff != "" {
			t.Errorf("%s (-want +got):\n%s", c.what, diff)
		}
	}

	pod.Volumes = []corev1.Volume{{Name: "data"}}
	if err := r.Create(t.Context(), &corev1.Pod{ObjectMeta: r.child("-vice-0"), Spec: pod}, client.DryRunAll); err != nil {
		t.Errorf("a restricted namespace refuses the pod: %v", err)
	}

	r.setReadyReplicas(1)
	if got := r.awaitReason(group, v1alpha1.ReasonServing); got.Status != metav1.ConditionTrue {
		t.Errorf("Ready is %v", got)
	}
	r.awaitEvent(group, v1alpha1.ReasonServing)
	r.setReadyReplicas(0)
	if got := r.awaitReason(group, v1alpha1.ReasonMembersNotReady); got.Status != metav1.ConditionFalse {
		t.Errorf("Ready is %v", got)
	}
}

func TestGroupFollowsItsSpec(t *testing.T) {
	r := newRig(t)
	group := r.createGroup(v1alpha1.VolumeStorageGroupSpec{})
	set := &appsv1.StatefulSet{ObjectMeta: r.child("-vice")}
	r.await(set, exists)

	r.patch(group, `{"spec":{"placement":{"tolerations":[{"operator":"Exists"}]}}}`)
	r.await(set, func() bool { return len(set.Spec.Template.Spec.Tolerations) == 1 })

	r.patch(group, `{"spec":{"placement":{"nodeSelector":{"not a label":"x"}}}}`)
	if got := r.awaitReason(group, v1alpha1.ReasonApplyFailed); !strings.Contains(got.Message, "not a label") {
		t.Errorf("the message %q does not name the cause", got.Message)
	}

	r.patch(group, `{"spec":{"placement":null}}`)
	r.await(set, func() bool { return len(set.Spec.Template.Spec.Tolerations) == 0 })
	r.awaitReason(group, v1alpha1.ReasonMembersNotReady)
}

func TestGroupRepairsDrift(t *testing.T) {
	r := newRig(t)
	group := r.createGroup(v1alpha1.VolumeStorageGroupSpec{})
	r.awaitReason(group, v1alpha1.ReasonMembersNotReady)

	set := &appsv1.StatefulSet{ObjectMeta: r.child("-vice")}
	r.patch(set, `{"spec":{"replicas":0}}`)
	r.await(set, func() bool { return *set.Spec.Replicas == 1 })

	service := &corev1.Service{ObjectMeta: r.child("-vice")}
	r.must(r.Delete(t.Context(), service))
	r.await(service, exists)
	r.await(group, func() bool { return slices.Equal(group.Status.Servers, []string{service.Spec.ClusterIP + ":7243"}) })
}

func TestGroupWithVolumesCannotBeDeleted(t *testing.T) {
	r := newRig(t)
	group, _ := r.servingGroup()
	volume := r.readyVolume("kept")

	r.must(r.Delete(t.Context(), group))
	if got := r.awaitReason(group, v1alpha1.ReasonVolumesRemain); !strings.Contains(got.Message, "default/"+volume.Name) {
		t.Errorf("the message %q does not name the volume", got.Message)
	}
	r.awaitEvent(group, v1alpha1.ReasonVolumesRemain)

	// It still serves the volumes that it has, and takes no more.
	r.patch(volume, `{"spec":{"capacity":"1Gi"}}`)
	r.awaitReason(volume, v1alpha1.ReasonAvailable)
	late := r.createVolume("late", v1alpha1.CodaVolumeSpec{})
	r.awaitReason(late, v1alpha1.ReasonGroupDeleted)

	r.must(r.Delete(t.Context(), late))
	r.must(r.Delete(t.Context(), volume))
	r.awaitGone(group)
}
