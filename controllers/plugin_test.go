package controllers_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

func TestNodeIsNotConnectedWhileItsPluginIsDown(t *testing.T) {
	r := newRig(t)
	n := r.addNode("a", nil)
	n.uses(r.declaredVolume("v"), v1alpha1.VolumeReport{Link: v1alpha1.LinkConnected})
	r.awaitReason(n.coda, v1alpha1.ReasonConnected)
	addPlugin := func(name string, status corev1.ContainerStatus) {
		pod := &corev1.Pod{
			ObjectMeta: metav1.ObjectMeta{
				Namespace: kubetest.Namespace, Name: n.Name + name,
				Labels: map[string]string{"app.kubernetes.io/name": "kubecoda", "app.kubernetes.io/component": "node"},
			},
			Spec: kubetest.RestrictedPod(n.Name),
		}
		r.must(r.Create(t.Context(), pod))
		status.Name = pod.Spec.Containers[0].Name
		pod.Status.ContainerStatuses = []corev1.ContainerStatus{status}
		r.must(r.Status().Update(t.Context(), pod))
	}

	addPlugin("-broken", corev1.ContainerStatus{
		State:                corev1.ContainerState{Waiting: &corev1.ContainerStateWaiting{Reason: "CrashLoopBackOff"}},
		LastTerminationState: corev1.ContainerState{Terminated: &corev1.ContainerStateTerminated{ExitCode: 1, Message: "starting\nError: the disk is gone\n"}},
	})
	kubetest.Eventually(t, func() error {
		condition := r.awaitReason(n.coda, v1alpha1.ReasonPluginDown)
		if !strings.HasSuffix(condition.Message, "exit code 1): Error: the disk is gone") {
			return errors.New(condition.Message)
		}
		return nil
	})
	if !n.coda.IsSilent(time.Now()) {
		t.Error("the dead plugin's report counts as the node's present state")
	}

	addPlugin("-working", corev1.ContainerStatus{Ready: true, State: corev1.ContainerState{Running: &corev1.ContainerStateRunning{}}})
	r.awaitReason(n.coda, v1alpha1.ReasonConnected)
}
