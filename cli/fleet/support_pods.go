package fleet

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/client-go/kubernetes/scheme"
	corev1client "k8s.io/client-go/kubernetes/typed/core/v1"
	"k8s.io/client-go/tools/remotecommand"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/cli/internal/support"
)

const (
	componentLabel = "app.kubernetes.io/component"
	// chosenNodes bounds what a bundle costs a fleet whose links may be metered.
	chosenNodes = 10
	maxLogBytes = 8 << 20
	// nodeTimeout is for each part on a node, whose bundle must arrive within the time for one part here.
	nodeTimeout = "--timeout=10s"
)

// gatherFromPods adds the logs of KubeCoda's pods, and the bundles of some nodes.
func (f *Fleet) gatherFromPods(ctx context.Context, b *support.Bundle, nodes []string) {
	core, err := corev1client.NewForConfig(f.config)
	if err != nil {
		b.Miss("logs", err)
		return
	}
	pods, err := support.Await(ctx, b, func(ctx context.Context) ([]corev1.Pod, error) {
		var list corev1.PodList
		err := f.listWhatIsAllowed(ctx, &list, ownLabels)
		return list.Items, err
	})
	if err != nil {
		b.Miss("logs", err)
	}
	if len(nodes) == 0 {
		nodes = f.chooseNodes(ctx, b, pods)
	}
	for _, node := range nodes {
		if !slices.ContainsFunc(pods, func(pod corev1.Pod) bool { return isPlugin(&pod) && pod.Spec.NodeName == node }) {
			b.Miss("nodes/"+node, errors.New("no plugin's pod was found on a node of that name"))
		}
	}
	namespaces := map[string]bool{}
	for _, pod := range pods {
		if !namespaces[pod.Namespace] {
			namespaces[pod.Namespace] = true
			f.gatherObjects(ctx, b, query{
				name: "events-of-pods-in-" + pod.Namespace, apiVersion: "v1", kind: "Event", selector: client.InNamespace(pod.Namespace), isOurs: regardsOneOf(pods),
			})
		}
		if isOnEveryNode(&pod) && !slices.Contains(nodes, pod.Spec.NodeName) {
			continue
		}
		gatherLogs(ctx, b, core, &pod)
		if isPlugin(&pod) {
			b.Go(func() { f.gatherFromNode(ctx, b, core, &pod) })
		}
	}
}

func isPlugin(pod *corev1.Pod) bool { return pod.Labels[componentLabel] == "node" }

func isOnEveryNode(pod *corev1.Pod) bool {
	return isPlugin(pod) || pod.Labels[componentLabel] == "keeper"
}

func regardsOneOf(pods []corev1.Pod) func(map[string]any) bool {
	names := map[any]bool{}
	for _, pod := range pods {
		names[pod.Name] = true
	}
	return func(event map[string]any) bool {
		object, _ := event["involvedObject"].(map[string]any)
		return names[object["name"]]
	}
}

// chooseNodes prefers those that report trouble, and takes last those that are silent, which would not answer.
func (f *Fleet) chooseNodes(ctx context.Context, b *support.Bundle, pods []corev1.Pod) (nodes []string) {
	reports, _ := support.Await(ctx, b, func(ctx context.Context) ([]v1alpha1.CodaNode, error) { // Without them, any nodes will do.
		var list v1alpha1.CodaNodeList
		err := f.api.List(ctx, &list)
		return list.Items, err
	})
	rank := map[string]int{}
	for _, report := range reports {
		switch ready := meta.FindStatusCondition(report.Status.Conditions, v1alpha1.ConditionReady); {
		case ready == nil:
		case ready.Reason == v1alpha1.ReasonSilent || ready.Reason == v1alpha1.ReasonNodeGone:
			rank[report.Name] = 2
		case meta.IsStatusConditionTrue(report.Status.Conditions, v1alpha1.ConditionReady):
			rank[report.Name] = 1
		}
	}
	for _, pod := range pods {
		if isPlugin(&pod) && pod.Spec.NodeName != "" {
			nodes = append(nodes, pod.Spec.NodeName)
		}
	}
	slices.SortFunc(nodes, func(x, y string) int { return cmp.Or(cmp.Compare(rank[x], rank[y]), strings.Compare(x, y)) })
	if nodes = slices.Compact(nodes); len(nodes) > chosenNodes {
		b.Miss("nodes", fmt.Errorf("%d of %d nodes are left out; --node names those to gather from", len(nodes)-chosenNodes, len(nodes)))
	}
	return nodes[:min(len(nodes), chosenNodes)]
}

// gatherLogs adds the log of each container, and of its last run if it has restarted.
func gatherLogs(ctx context.Context, b *support.Bundle, core corev1client.CoreV1Interface, pod *corev1.Pod) {
	add := func(container, suffix string, previous bool) {
		options := &corev1.PodLogOptions{Container: container, Previous: previous, TailLines: new(int64(support.LogLines)), LimitBytes: new(int64(maxLogBytes))}
		b.Text(ctx, fmt.Sprintf("logs/%s/%s/%s%s.log", pod.Namespace, pod.Name, container, suffix), func(ctx context.Context) ([]byte, error) {
			result := core.Pods(pod.Namespace).GetLogs(pod.Name, options).Do(ctx)
			if err := result.Error(); err != nil {
				return nil, err
			}
			return result.Raw()
		})
	}
	for _, container := range slices.Concat(pod.Spec.InitContainers, pod.Spec.Containers) {
		add(container.Name, "", false)
	}
	for _, status := range slices.Concat(pod.Status.InitContainerStatuses, pod.Status.ContainerStatuses) {
		if status.RestartCount > 0 {
			add(status.Name, "-previous", true)
		}
	}
}

// gatherFromNode runs `coda support-bundle` in a plugin's pod.
func (f *Fleet) gatherFromNode(ctx context.Context, b *support.Bundle, core corev1client.CoreV1Interface, pod *corev1.Pod) {
	dir := "nodes/" + pod.Spec.NodeName + "/" + pod.Name
	archive, err := support.Await(ctx, b, func(ctx context.Context) ([]byte, error) {
		return f.exec(ctx, core, pod, "/usr/local/bin/coda", "support-bundle", "--file=-", nodeTimeout)
	})
	if err == nil {
		err = b.Merge(dir, archive)
	}
	if err != nil {
		b.Miss(dir, err)
	}
}

// exec is `kubectl exec` in a pod's first container. It returns the command's output.
func (f *Fleet) exec(ctx context.Context, core corev1client.CoreV1Interface, pod *corev1.Pod, command ...string) ([]byte, error) {
	options := &corev1.PodExecOptions{Container: pod.Spec.Containers[0].Name, Command: command, Stdout: true, Stderr: true}
	url := core.RESTClient().Post().Namespace(pod.Namespace).Resource("pods").Name(pod.Name).SubResource("exec").
		VersionedParams(options, scheme.ParameterCodec).Timeout(0).URL()
	websocket, err := remotecommand.NewWebSocketExecutor(f.config, http.MethodGet, url.String())
	if err != nil {
		return nil, err
	}
	plain, err := remotecommand.NewSPDYExecutor(f.config, http.MethodPost, url)
	if err != nil {
		return nil, err
	}
	executor, err := remotecommand.NewFallbackExecutor(websocket, plain, needsSPDY)
	if err != nil {
		return nil, err
	}
	var output, complaints bytes.Buffer
	if err := executor.StreamWithContext(ctx, remotecommand.StreamOptions{Stdout: &output, Stderr: &complaints}); ctx.Err() != nil {
		return nil, ctx.Err() // The buffers may still be written to.
	} else if err != nil {
		return nil, errors.New(strings.TrimSpace(fmt.Sprintf("%v %.500s", err, &complaints)))
	}
	return output.Bytes(), nil
}
