package rollout

import (
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// fleetOf makes a fleet from pods written as "NODE WORD…". The node ship is offline.
func fleetOf(strategy appsv1.DaemonSetUpdateStrategyType, descriptions ...string) fleet {
	set := &appsv1.DaemonSet{ObjectMeta: metav1.ObjectMeta{Name: "set", UID: "set"}}
	set.Spec.UpdateStrategy.Type, set.Spec.Template.Annotations = strategy, map[string]string{hashAnnotation: "new"}
	var pods []corev1.Pod
	for _, description := range descriptions {
		words := strings.Fields(description)
		pod := corev1.Pod{ObjectMeta: metav1.ObjectMeta{
			Name: description, Annotations: map[string]string{hashAnnotation: words[1]},
			OwnerReferences: []metav1.OwnerReference{{UID: set.UID, Controller: new(true)}},
		}}
		pod.Spec.NodeName, pod.Status.ContainerStatuses = words[0], []corev1.ContainerStatus{{Ready: slices.Contains(words, "ready")}}
		switch words[len(words)-1] {
		case "deleted":
			pod.DeletionTimestamp = new(metav1.Now())
		case "elsewhere":
			pod.Spec.Volumes = []corev1.Volume{{VolumeSource: corev1.VolumeSource{HostPath: &corev1.HostPathVolumeSource{Path: "/elsewhere"}}}}
		case "unscheduled":
			term := corev1.NodeSelectorTerm{MatchFields: []corev1.NodeSelectorRequirement{{Key: metav1.ObjectNameField, Values: words[:1]}}}
			pod.Spec.NodeName, pod.Spec.Affinity = "", &corev1.Affinity{NodeAffinity: &corev1.NodeAffinity{
				RequiredDuringSchedulingIgnoredDuringExecution: &corev1.NodeSelector{NodeSelectorTerms: []corev1.NodeSelectorTerm{term}},
			}}
		}
		pods = append(pods, pod)
	}
	var nodes []corev1.Node
	for name, status := range map[string]corev1.ConditionStatus{"a": corev1.ConditionTrue, "b": corev1.ConditionTrue, "ship": corev1.ConditionUnknown} {
		nodes = append(nodes, corev1.Node{
			ObjectMeta: metav1.ObjectMeta{Name: name},
			Status:     corev1.NodeStatus{Conditions: []corev1.NodeCondition{{Type: corev1.NodeReady, Status: status}}},
		})
	}
	return newFleet(set, pods, nodes)
}

const rolling, onDelete = appsv1.RollingUpdateDaemonSetStrategyType, appsv1.OnDeleteDaemonSetStrategyType

func TestRolloutWaitsOnlyForNodesThatAreOnline(t *testing.T) {
	refused, unseen := fleetOf(rolling), fleetOf(rolling)
	refused.set.Status.DesiredNumberScheduled, unseen.set.Generation = 2, 1
	for _, c := range []struct {
		fleet fleet
		want  string
	}{
		{fleetOf(rolling, "a new ready", "a old ready deleted", "ship old deleted", "ship new"), ""},
		{fleetOf(onDelete, "a old ready", "ship old"), ""},
		{fleetOf(rolling, "a new ready", "b old ready"), "node b has yet to get"},
		{fleetOf(rolling, "a old ready deleted"), "node a has yet to get"},
		{fleetOf(rolling, "a new ready", "a old ready"), "node a still has an old pod"},
		{fleetOf(rolling, "a old ready", "b old ready", "b new"), "on node b, pod b new has not started"},
		{fleetOf(rolling, "a new unscheduled"), "on node a"},
		{fleetOf(onDelete, "a old"), "on node a"},
		{refused, "has pods for 0 of 2 nodes"},
		{unseen, "has yet to act"},
	} {
		if got := c.fleet.obstacle(); (got == "") != (c.want == "") || !strings.Contains(got, c.want) {
			t.Errorf("the obstacle is %q, want %q", got, c.want)
		}
	}
}

func TestOnlyUselessKeepersAreReplaced(t *testing.T) {
	for _, c := range []struct {
		keeper, plugin string
		isReplaced     bool
	}{
		{"a old", "a new ready", true},
		{"a old ready elsewhere", "a new ready", true},
		{"a old ready", "a new ready", false},
		{"a new", "a new ready", false},
		{"a old", "a new", false},
		{"a old ready elsewhere", "a old ready", false},
		{"ship old", "ship new ready", false},
	} {
		if got := uselessKeepers(fleetOf(onDelete, c.keeper), fleetOf(rolling, c.plugin)); (len(got) > 0) != c.isReplaced {
			t.Errorf("beside the plugin %q, the keeper %q is replaced: %v", c.plugin, c.keeper, !c.isReplaced)
		}
	}
}
