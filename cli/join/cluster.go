package join

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/wait"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/cli/fleet"
)

// operatorBinding is the ClusterRoleBinding that every installation has.
const operatorBinding = "kubecoda-operator"

// Options are those of either cluster.
type Options struct {
	// Timeout bounds each wait for the cluster.
	Timeout time.Duration
	// Progress is told of each change that is made.
	Progress io.Writer
}

// cluster is a hub or an edge cluster.
type cluster struct {
	Options

	fleet *fleet.Fleet
	api   client.Client
	// system is the operator's namespace, and id differs between clusters.
	system string
	id     types.UID
}

// openCluster finds the operator through its binding. A label would not do: anyone
// with a namespace could imitate that, and would then be given the site's key.
func openCluster(ctx context.Context, f *fleet.Fleet, options Options) (cluster, error) {
	c := cluster{Options: options, fleet: f, api: f.Client()}
	if err := rbacv1.AddToScheme(c.api.Scheme()); err != nil {
		return c, err
	}
	var binding rbacv1.ClusterRoleBinding
	if err := c.api.Get(ctx, client.ObjectKey{Name: operatorBinding}, &binding); err != nil {
		return c, fmt.Errorf("cannot find KubeCoda's operator: %w", err)
	}
	for _, subject := range binding.Subjects {
		if subject.Kind == rbacv1.ServiceAccountKind {
			c.system, c.id = subject.Namespace, binding.UID
			return c, nil
		}
	}
	return c, errors.New("cannot find KubeCoda's operator: the ClusterRoleBinding " + operatorBinding + " names no service account")
}

func (c cluster) say(format string, args ...any) {
	_, _ = fmt.Fprintf(c.Progress, format+"\n", args...)
}

// await calls check until it returns nil. After the timeout it returns check's last error.
func (c cluster) await(ctx context.Context, check func() error) (last error) {
	err := wait.PollUntilContextTimeout(ctx, 250*time.Millisecond, c.Timeout, true, func(context.Context) (bool, error) {
		last = check()
		return last == nil, nil
	})
	if err != nil && ctx.Err() == nil {
		return fmt.Errorf("after %s, %w", c.Timeout, last)
	}
	return err
}

// checkReady reads a volume again, and says why it is not Ready with its present spec.
func (c cluster) checkReady(ctx context.Context, volume *v1alpha1.CodaVolume) error {
	key := client.ObjectKeyFromObject(volume)
	if err := c.api.Get(ctx, key, volume); err != nil {
		return err
	}
	return whyNotReady("CodaVolume "+key.String(), volume.Generation, volume.Status.Conditions)
}

func whyNotReady(what string, generation int64, conditions []metav1.Condition) error {
	ready := meta.FindStatusCondition(conditions, v1alpha1.ConditionReady)
	switch {
	case ready == nil || ready.ObservedGeneration < generation:
		return fmt.Errorf("the operator has not seen to %s", what)
	case ready.Status != metav1.ConditionTrue:
		return fmt.Errorf("%s is not ready: %s", what, ready.Message)
	}
	return nil
}
