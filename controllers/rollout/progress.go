package rollout

import (
	"fmt"
	"maps"
	"slices"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/controllers/internal/podstate"
)

// fleet is a DaemonSet with its pods on the nodes that are Ready. Those that are being deleted do not count.
type fleet struct {
	set    *appsv1.DaemonSet
	byNode map[string][]*corev1.Pod
}

func newFleet(set *appsv1.DaemonSet, pods []corev1.Pod, nodes []corev1.Node) fleet {
	isOnline := map[string]bool{}
	for i := range nodes {
		isOnline[nodes[i].Name] = slices.ContainsFunc(nodes[i].Status.Conditions, func(c corev1.NodeCondition) bool {
			return c.Type == corev1.NodeReady && c.Status == corev1.ConditionTrue
		})
	}
	f := fleet{set: set, byNode: map[string][]*corev1.Pod{}}
	for i := range pods {
		pod := &pods[i]
		if node := nodeOf(pod); isOnline[node] && metav1.IsControlledBy(pod, set) {
			f.byNode[node] = append(f.byNode[node], pod)
		}
	}
	for node, pods := range f.byNode {
		f.byNode[node] = slices.DeleteFunc(pods, func(pod *corev1.Pod) bool { return pod.DeletionTimestamp != nil })
	}
	return f
}

// nodeOf also knows the node of a DaemonSet's pod that has yet to be scheduled.
func nodeOf(pod *corev1.Pod) string {
	affinity := pod.Spec.Affinity
	if pod.Spec.NodeName != "" || affinity == nil || affinity.NodeAffinity == nil || affinity.NodeAffinity.RequiredDuringSchedulingIgnoredDuringExecution == nil {
		return pod.Spec.NodeName
	}
	for _, term := range affinity.NodeAffinity.RequiredDuringSchedulingIgnoredDuringExecution.NodeSelectorTerms {
		for _, field := range term.MatchFields {
			if field.Key == metav1.ObjectNameField && len(field.Values) == 1 {
				return field.Values[0]
			}
		}
	}
	return ""
}

// obstacle says what the rollout waits for, and is empty once every node that is online has a pod as it should be.
func (f fleet) obstacle() string {
	switch status := f.set.Status; {
	case status.ObservedGeneration < f.set.Generation:
		return "Kubernetes has yet to act on DaemonSet " + f.set.Name
	case status.CurrentNumberScheduled < status.DesiredNumberScheduled:
		return fmt.Sprintf("DaemonSet %s has pods for %d of %d nodes; its Events say why", f.set.Name, status.CurrentNumberScheduled, status.DesiredNumberScheduled)
	}
	var awaitingTurn string
	for _, node := range slices.Sorted(maps.Keys(f.byNode)) {
		switch pod := f.currentOn(node); {
		case pod == nil:
			awaitingTurn = fmt.Sprintf("node %s has yet to get a new pod of %s", node, f.set.Name)
		case !podstate.IsReady(pod):
			return fmt.Sprintf("on node %s, %s", node, podstate.Explain(pod))
		case len(f.byNode[node]) > 1:
			awaitingTurn = fmt.Sprintf("node %s still has an old pod of %s", node, f.set.Name)
		}
	}
	return awaitingTurn
}

// currentOn returns the pod that is to stay on a node, if that has one.
func (f fleet) currentOn(node string) *corev1.Pod {
	for _, pod := range f.byNode[node] {
		if f.set.Spec.UpdateStrategy.Type == appsv1.OnDeleteDaemonSetStrategyType || !f.isOutdated(pod) {
			return pod
		}
	}
	return nil
}

func (f fleet) isOutdated(pod *corev1.Pod) bool {
	return pod.Annotations[hashAnnotation] != f.set.Spec.Template.Annotations[hashAnnotation]
}

// uselessKeepers returns the outdated keepers that do no good where they are: they have not registered the
// driver, or have other directories than the plugin now has. Others stay, because a node that goes offline
// between two keepers mounts no volume until it returns. A keeper can go only while a plugin is at work.
func uselessKeepers(keepers, plugins fleet) (useless []*corev1.Pod) {
	for node, pods := range keepers.byNode {
		plugin := plugins.currentOn(node)
		if plugin == nil || !podstate.IsReady(plugin) || plugins.isOutdated(plugin) {
			continue
		}
		for _, pod := range pods {
			hasMoved := !slices.Equal(hostPaths(pod.Spec), hostPaths(keepers.set.Spec.Template.Spec))
			if keepers.isOutdated(pod) && (hasMoved || !podstate.IsReady(pod)) {
				useless = append(useless, pod)
			}
		}
	}
	return useless
}

func hostPaths(pod corev1.PodSpec) (paths []string) {
	for _, volume := range pod.Volumes {
		if volume.HostPath != nil {
			paths = append(paths, volume.HostPath.Path)
		}
	}
	return paths
}
