package controllers_test

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

func TestGroupRunsVice(t *testing.T) {
	r := newRig(t)
	tolerations := []corev1.Toleration{{Key: "storage", Operator: "Exists", Effect: "NoExecute", TolerationSeconds: new(int64(5))}}
	group := r.createGroup(v1alpha1.VolumeStorageGroupSpec{
		Replicas:  3,
		Storage:   v1alpha1.Storage{Size: new(resource.MustParse("3Gi")), StorageClassName: new("fast")},
		Placement: v1alpha1.Placement{NodeSelector: map[string]string{"site": "core"}, Tolerations: tolerations},
		Resources: v1alpha1.Resources{Limits: corev1.ResourceList{"memory": resource.MustParse("1Gi")}},
	})
	r.awaitReason(group, v1alpha1.ReasonFounding)

	set := &appsv1.StatefulSet{ObjectMeta: r.child("-vice")}
	service := &corev1.Service{ObjectMeta: r.child("-vice")}
	members := &corev1.Service{ObjectMeta: r.child("-vice-members")}
	budget := &policyv1.PodDisruptionBudget{ObjectMeta: r.child("-vice")}
	for _, obj := range []client.Object{set, service, members, budget} {
		r.await(obj, func() bool { return metav1.IsControlledBy(obj, group) })
	}
	servers := []string{service.Spec.ClusterIP + ":7243"}
	own := make([]corev1.Service, 3)
	for i := range own {
		own[i].ObjectMeta = r.child("-vice-" + strconv.Itoa(i))
		r.await(&own[i], exists)
		servers = append(servers, own[i].Spec.ClusterIP+":7243")
	}
	pod, claim := set.Spec.Template.Spec, set.Spec.VolumeClaimTemplates[0].Spec
	for _, c := range []struct {
		what      string
		got, want any
	}{
		{"servers", group.Status.Servers, servers},
		{"client selector", service.Spec.Selector, set.Spec.Template.Labels},
		{"headless Service", set.Spec.ServiceName, members.Name},
		{"headless address", members.Spec.ClusterIP, corev1.ClusterIPNone},
		{"member selector", own[2].Spec.Selector[appsv1.StatefulSetPodNameLabel], r.member(2)},
		{"reaching pods that are not ready", []bool{
			service.Spec.PublishNotReadyAddresses, members.Spec.PublishNotReadyAddresses, own[2].Spec.PublishNotReadyAddresses,
		}, []bool{false, true, true}},
		{"member Service's owners", len(own[2].OwnerReferences), 0},
		{"budget", budget.Spec, policyv1.PodDisruptionBudgetSpec{Selector: set.Spec.Selector, MaxUnavailable: new(intstr.FromInt32(1))}},
		{"updates", set.Spec.UpdateStrategy.Type, appsv1.OnDeleteStatefulSetStrategyType},
		{"nodes", pod.Affinity.PodAntiAffinity, &corev1.PodAntiAffinity{
			RequiredDuringSchedulingIgnoredDuringExecution: []corev1.PodAffinityTerm{{LabelSelector: set.Spec.Selector, TopologyKey: corev1.LabelHostname}},
		}},
		{"preferred nodes", pod.Affinity.NodeAffinity.PreferredDuringSchedulingIgnoredDuringExecution[0].Preference.MatchExpressions, []corev1.NodeSelectorRequirement{
			{Key: "node-role.kubernetes.io/control-plane", Operator: corev1.NodeSelectorOpExists},
		}},
		{"IP families", *service.Spec.IPFamilyPolicy, corev1.IPFamilyPolicyPreferDualStack},
		{"zones", pod.TopologySpreadConstraints, []corev1.TopologySpreadConstraint{
			{LabelSelector: set.Spec.Selector, TopologyKey: corev1.LabelTopologyZone, MaxSkew: 1, WhenUnsatisfiable: corev1.ScheduleAnyway},
		}},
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

	pod.Volumes = append(pod.Volumes, corev1.Volume{Name: "data"})
	if err := r.Create(t.Context(), &corev1.Pod{ObjectMeta: r.child("-vice-0"), Spec: pod}, client.DryRunAll); err != nil {
		t.Errorf("a restricted namespace refuses the pod: %v", err)
	}
}

func TestStatusFollowsTheMembers(t *testing.T) {
	r := newRig(t)
	group, pods := r.servingGroup(3)
	r.awaitEvent(group, v1alpha1.ReasonServing)
	seen, err := r.dial(group.Status.Servers...).Group(t.Context())
	r.must(err)
	var want []v1alpha1.Member
	for _, m := range seen.Members {
		want = append(want, v1alpha1.Member{Name: m.Name, Address: m.Address, Role: string(m.Role), Ready: true, Lag: new(int64(0))})
	}
	if diff := cmp.Diff(want, group.Status.Members); diff != "" || group.Status.Leader != seen.Leader || group.Status.GroupID != seen.ID {
		t.Errorf("the status is %+v and Vice says %+v (-want +got):\n%s", group.Status, seen, diff)
	}

	first := leaderOf(group)
	pods.stop(first)
	r.awaitMessage(group, v1alpha1.ReasonMembersImpaired, r.member(first)+": it does not answer")
	r.awaitMessage(group, v1alpha1.ReasonServing, "2 of 3")
	if m := group.Status.Members[first]; m.Ready || m.Lag != nil || leaderOf(group) == first {
		t.Errorf("with its first leader down, the status is %+v", group.Status)
	}

	second := leaderOf(group)
	pods.stop(second)
	if got := r.awaitReason(group, v1alpha1.ReasonNoQuorum); got.Status != metav1.ConditionFalse || group.Status.Leader != "" {
		t.Errorf("with two members down, the status is %+v", group.Status)
	}
	if got := r.awaitEvent(group, v1alpha1.ReasonNoQuorum); got.Type != corev1.EventTypeWarning {
		t.Errorf("the Event is %s", got.Type)
	}

	pods.start(first, second)
	r.awaitRest(group)
}

// leaderOf returns an ordinal, or -1.
func leaderOf(group *v1alpha1.VolumeStorageGroup) int {
	return slices.IndexFunc(group.Status.Members, func(m v1alpha1.Member) bool { return m.Name == group.Status.Leader })
}

func TestGroupFollowsItsSpec(t *testing.T) {
	r := newRig(t)
	group := r.createGroup(v1alpha1.VolumeStorageGroupSpec{})
	set := &appsv1.StatefulSet{ObjectMeta: r.child("-vice")}
	r.await(set, exists)

	r.patch(group, `{"spec":{"placement":{"tolerations":[{"operator":"Exists"}]}}}`)
	r.await(set, func() bool { return len(set.Spec.Template.Spec.Tolerations) == 1 })

	r.patch(group, `{"spec":{"placement":{"shareNodes":true}}}`)
	r.await(set, func() bool {
		avoid := set.Spec.Template.Spec.Affinity.PodAntiAffinity
		return len(avoid.RequiredDuringSchedulingIgnoredDuringExecution) == 0 && len(avoid.PreferredDuringSchedulingIgnoredDuringExecution) == 1
	})

	r.patch(group, `{"spec":{"placement":{"nodeSelector":{"not a label":"x"}}}}`)
	if got := r.awaitReason(group, v1alpha1.ReasonApplyFailed); !strings.Contains(got.Message, "not a label") {
		t.Errorf("the message %q does not name the cause", got.Message)
	}

	r.patch(group, `{"spec":{"placement":null}}`)
	r.await(set, func() bool { return len(set.Spec.Template.Spec.Tolerations) == 0 })
	r.awaitReason(group, v1alpha1.ReasonScaling)
}

func TestGroupRepairsDrift(t *testing.T) {
	r := newRig(t)
	group := r.createGroup(v1alpha1.VolumeStorageGroupSpec{})
	r.awaitReason(group, v1alpha1.ReasonFounding)

	set := &appsv1.StatefulSet{ObjectMeta: r.child("-vice")}
	r.patch(set, `{"spec":{"replicas":0}}`)
	r.await(set, func() bool { return *set.Spec.Replicas == 1 })

	for i, suffix := range []string{"-vice", "-vice-0"} {
		service, before := &corev1.Service{ObjectMeta: r.child(suffix)}, group.Status.Servers[i]
		r.must(r.Delete(t.Context(), service))
		r.await(service, exists)
		if after := service.Spec.ClusterIP + ":7243"; after != before {
			t.Errorf("Service %s has moved from %s to %s", service.Name, before, after)
		}
	}
}

func TestGroupWithVolumesCannotBeDeleted(t *testing.T) {
	r := newRig(t)
	group, _ := r.servingGroup(1)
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
