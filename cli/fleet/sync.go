package fleet

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/wait"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// Answer is what came of asking a node to send its logs.
type Answer struct {
	Node

	// Answered is false if the node has said nothing since it was asked.
	Answered bool
	// Error says what the node could not send.
	Error string
	// Writable names the volumes that pods on the node can still write to.
	Writable []string
}

// Sync asks a node to send its logs, and waits for its answer until timeout.
// A report from before the question never counts as one.
func (f *Fleet) Sync(ctx context.Context, name string, timeout time.Duration) (Answer, error) {
	node := &v1alpha1.CodaNode{ObjectMeta: metav1.ObjectMeta{Name: name}}
	request := fmt.Appendf(nil, `{"metadata":{"annotations":{%q:%q}}}`, v1alpha1.SyncAnnotation, rand.Text())
	if err := f.api.Patch(ctx, node, client.RawPatch(types.MergePatchType, request)); apierrors.IsNotFound(err) {
		return Answer{}, fmt.Errorf("no node named %q has reported; `kubectl coda status` lists those that have", name)
	} else if err != nil {
		return Answer{}, err
	}
	err := wait.PollUntilContextTimeout(ctx, 250*time.Millisecond, timeout, false, func(context.Context) (bool, error) {
		latest := new(v1alpha1.CodaNode)
		if err := f.api.Get(ctx, client.ObjectKeyFromObject(node), latest); err != nil {
			return false, err
		}
		node = latest
		return hasAnswered(node), nil
	})
	if err != nil && (!wait.Interrupted(err) || ctx.Err() != nil) {
		return Answer{}, err
	}

	answer := Answer{Node: describe(node, time.Now()), Answered: hasAnswered(node)}
	if answer.Answered {
		// However the operator saw it, a node that has just answered is not silent.
		answer.Current, answer.LastReport, answer.Error = sumUp(node), nil, node.Status.Sync.Error
	}
	for _, volume := range node.Status.Volumes {
		if volume.Writable {
			answer.Writable = append(answer.Writable, volume.Name)
		}
	}
	return answer, nil
}

// hasAnswered also accepts the answer to somebody's later request, which covers ours.
func hasAnswered(node *v1alpha1.CodaNode) bool {
	return node.Status.Sync != nil && node.Status.Sync.Request == node.Annotations[v1alpha1.SyncAnnotation]
}
