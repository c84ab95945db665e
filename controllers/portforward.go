package controllers

import (
	"context"
	"time"

	rbacv1 "k8s.io/api/rbac/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers/internal/workload"
)

// RBAC lets the operator give out only what it has itself:
// +kubebuilder:rbac:namespace=kubecoda-system,groups="",resources=pods/portforward,verbs=get;create
// +kubebuilder:rbac:namespace=kubecoda-system,groups=rbac.authorization.k8s.io,resources=roles,verbs=create;patch
// +kubebuilder:rbac:namespace=kubecoda-system,groups=rbac.authorization.k8s.io,resources=rolebindings,verbs=list;watch;create;patch;delete

// expiresAnnotation holds the time at which a user's RoleBinding is deleted.
const expiresAnnotation = "kubecoda.io/expires"

// portForwards lets users forward ports to a group's servers, for a time. That opens
// no volume by itself: Vice goes by the certificate.
type portForwards struct {
	api     apiClient
	servers workload.Builder
}

func (p *portForwards) register(mgr manager.Manager) error {
	return builder.ControllerManagedBy(mgr).For(&rbacv1.RoleBinding{}).Complete(p)
}

// allow makes or extends the user's RoleBinding.
func (p *portForwards) allow(ctx context.Context, group *v1alpha1.VolumeStorageGroup, user string, until time.Time) error {
	if err := p.api.Apply(ctx, p.servers.PortForwardRole(group), client.ForceOwnership); err != nil {
		return err
	}
	binding := p.servers.PortForwardBinding(group, user)
	binding.WithAnnotations(map[string]string{expiresAnnotation: until.UTC().Format(time.RFC3339)})
	return p.api.Apply(ctx, binding, client.ForceOwnership)
}

// Reconcile implements reconcile.Reconciler. It deletes a RoleBinding that has expired.
func (p *portForwards) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	var binding rbacv1.RoleBinding
	if err := p.api.Get(ctx, req.NamespacedName, &binding); err != nil {
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	expires, err := time.Parse(time.RFC3339, binding.Annotations[expiresAnnotation])
	if err != nil {
		return reconcile.Result{}, nil //nolint:nilerr // It is somebody else's.
	}
	if left := time.Until(expires); left > 0 {
		return reconcile.Result{RequeueAfter: left}, nil
	}
	// The precondition spares one that has just been extended.
	err = p.api.Delete(ctx, &binding, client.Preconditions{ResourceVersion: &binding.ResourceVersion})
	return retryIfStale(reconcile.Result{}, client.IgnoreNotFound(err))
}
