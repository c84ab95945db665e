// Package takeover is Kubernetes' part in a preemption. It says which nodes have been declared
// gone, and clears up on a node that comes back after that.
package takeover

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/kubernetes"

	"github.com/kubecoda/kubecoda/csi/internal/publisher"
	"github.com/kubecoda/kubecoda/venus"
)

const (
	askTimeout = 5 * time.Second
	lookEvery  = time.Second
)

// Nodes asks the API server about other nodes.
type Nodes struct {
	Kubernetes kubernetes.Interface
	Log        *slog.Logger
}

// IsGone reports whether a node has the taint out-of-service, or has been deleted. It asks afresh,
// since an old answer could preempt a node that has come back. Without an answer the node is not gone.
func (n Nodes) IsGone(ctx context.Context, name string) bool {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	found, err := n.Kubernetes.CoreV1().Nodes().List(ctx, metav1.ListOptions{FieldSelector: fields.OneTermEqualSelector("metadata.name", name).String()})
	if err != nil {
		n.Log.Warn("Cannot ask whether the node that has a claim is gone", "node", name, "error", err)
		return false
	}
	isOutOfService := func(taint corev1.Taint) bool { return taint.Key == corev1.TaintNodeOutOfService }
	return len(found.Items) == 0 || slices.ContainsFunc(found.Items[0].Spec.Taints, isOutOfService)
}

// Retire unmounts each preempted volume once no pod has it, which lets Venus keep its changes aside
// and forget it. It calls forgotten after that, so that the hoard is fetched anew. It runs until ctx ends.
func Retire(ctx context.Context, v *venus.Venus, pods *publisher.Publisher, forgotten func(), log *slog.Logger) {
	var preempted []string
	wait.UntilWithContext(ctx, func(ctx context.Context) {
		before := preempted
		preempted = slices.DeleteFunc(v.Volumes(), func(name string) bool { return !v.IsPreempted(name) })
		if slices.ContainsFunc(before, func(name string) bool { return !slices.Contains(preempted, name) }) {
			forgotten()
		}
		for _, name := range preempted {
			err := pods.Withdraw(ctx, name, func() error { return nil })
			if err != nil && !errors.Is(err, publisher.ErrVolumeInUse) && ctx.Err() == nil {
				log.Warn("Cannot unmount a volume that another node has taken over", "volume", name, "error", err)
			}
		}
	}, lookEvery)
}
