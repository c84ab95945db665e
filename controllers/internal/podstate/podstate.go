// Package podstate says whether one of KubeCoda's own pods works, and why not.
package podstate

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
)

// maxCause keeps a cause short enough for a condition's message.
const maxCause = 600

// Is reports whether pod runs a component of KubeCoda, such as node or keeper.
func Is(pod *corev1.Pod, component string) bool {
	return pod.Labels["app.kubernetes.io/name"] == "kubecoda" && pod.Labels["app.kubernetes.io/component"] == component
}

// IsReady goes by what kubelet has last said. The pod's Ready condition is also false for a
// while after its node has been out of reach.
func IsReady(pod *corev1.Pod) bool {
	statuses := pod.Status.ContainerStatuses
	return len(statuses) > 0 && !slices.ContainsFunc(statuses, func(c corev1.ContainerStatus) bool { return !c.Ready })
}

// Explain says why a pod is not ready.
func Explain(pod *corev1.Pod) string {
	for _, container := range pod.Status.ContainerStatuses {
		ended, waiting := cmp.Or(container.State.Terminated, container.LastTerminationState.Terminated), container.State.Waiting
		switch {
		case container.Ready:
		case container.State.Running != nil:
			return fmt.Sprintf("pod %s is not ready; its log says why", pod.Name)
		case ended != nil:
			return fmt.Sprintf("pod %s has ended (%s, exit code %d): %.*s", pod.Name, ended.Reason, ended.ExitCode, maxCause, lastLine(ended.Message))
		case waiting != nil:
			return fmt.Sprintf("pod %s has not started (%s): %.*s", pod.Name, waiting.Reason, maxCause, cmp.Or(waiting.Message, "its Events say why"))
		}
	}
	return fmt.Sprintf("pod %s has not started: its Events say why", pod.Name)
}

// lastLine returns the error at the end of a container's log.
func lastLine(log string) string {
	log = strings.TrimSpace(log)
	return cmp.Or(log[strings.LastIndexByte(log, '\n')+1:], "it has logged nothing")
}
