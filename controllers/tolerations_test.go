package controllers_test

import (
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	eventsv1 "k8s.io/api/events/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

func TestPodsThatAnOutageWouldEvictAreWarned(t *testing.T) {
	r := newRig(t)
	inline := corev1.VolumeSource{CSI: &corev1.CSIVolumeSource{Driver: v1alpha1.DriverName}}
	claim := func(name string) corev1.VolumeSource {
		return corev1.VolumeSource{PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: name}}
	}
	start := func(source corev1.VolumeSource, tolerations ...corev1.Toleration) *corev1.Pod {
		pod := r.newPod("default", "somewhere")
		pod.Spec.Volumes, pod.Spec.Tolerations = []corev1.Volume{{Name: "data", VolumeSource: source}}, tolerations
		r.create(pod)
		return pod
	}
	unreachable := corev1.Toleration{Key: corev1.TaintNodeUnreachable, Operator: "Exists", Effect: "NoExecute"}
	notReady := corev1.Toleration{Key: corev1.TaintNodeNotReady, Operator: "Exists", Effect: "NoExecute"}

	safe := []*corev1.Pod{
		start(inline, unreachable, notReady),
		start(inline, corev1.Toleration{Operator: "Exists"}),
		start(claim(r.bindClaim("default", r.id+"-foreign", "other.example", "default/v").Name)),
	}
	if note := r.awaitEvent(start(inline), "EvictedWhenOffline").Note; !strings.Contains(note, unreachable.Key) || !strings.Contains(note, notReady.Key) {
		t.Errorf("the Event says %q", note)
	}
	early := start(claim(r.id), unreachable)
	r.bindClaim("default", r.id, v1alpha1.DriverName, "default/v")
	if got := r.awaitEvent(early, "EvictedWhenOffline"); got.Type != "Warning" || strings.Contains(got.Note, unreachable.Key) || !strings.Contains(got.Note, notReady.Key) {
		t.Errorf("the Event is %s %q", got.Type, got.Note)
	}

	var events eventsv1.EventList
	r.must(r.List(t.Context(), &events))
	for _, pod := range safe {
		if slices.ContainsFunc(events.Items, func(e eventsv1.Event) bool { return e.Regarding.UID == pod.UID }) {
			t.Errorf("a pod with %+v was warned", pod.Spec.Tolerations)
		}
	}
}
