package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	admissionv1 "k8s.io/api/admissionregistration/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers/internal/workload"
	"github.com/kubecoda/kubecoda/internal/pki"
)

// +kubebuilder:rbac:groups=kubecoda.io,resources=codaaccessrequests,verbs=list;watch;delete
// +kubebuilder:rbac:groups=kubecoda.io,resources=codaaccessrequests/status,verbs=update
// +kubebuilder:rbac:groups=admissionregistration.k8s.io,resources=validatingadmissionpolicybindings,resourceNames=kubecoda-access,verbs=get

const (
	// userLifetime is how long a user keeps a volume after losing the right to it.
	userLifetime = 10 * time.Minute
	// requestLifetime is how long a request is kept. Its sender has stopped waiting by then.
	requestLifetime = 2 * time.Minute
	requestWorkers  = 4
)

// accessGranter answers CodaAccessRequests. The admission policy has checked what the
// sender may do in the request's namespace; this checks what that namespace may do.
type accessGranter struct {
	api apiClient
	// live reads past the cache, which may not show a new CA yet.
	live     client.Reader
	servers  workload.Builder
	forwards *portForwards
}

// refusal is why a request will not be granted.
type refusal struct{ error }

func refuse(format string, args ...any) error { return refusal{fmt.Errorf(format, args...)} }

func (g *accessGranter) register(mgr manager.Manager) error {
	return builder.ControllerManagedBy(mgr).For(&v1alpha1.CodaAccessRequest{}).
		WithOptions(controller.Options{MaxConcurrentReconciles: requestWorkers}).
		Complete(g)
}

// Reconcile implements reconcile.Reconciler.
func (g *accessGranter) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	var request v1alpha1.CodaAccessRequest
	if err := g.api.Get(ctx, req.NamespacedName, &request); err != nil {
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	left := requestLifetime - time.Since(request.CreationTimestamp.Time)
	switch {
	case left <= 0:
		return reconcile.Result{}, client.IgnoreNotFound(g.api.Delete(ctx, &request))
	case request.IsAnswered():
		return reconcile.Result{RequeueAfter: left}, nil
	}
	status, err := g.grant(ctx, &request)
	if errors.As(err, new(refusal)) {
		status, err = v1alpha1.CodaAccessRequestStatus{Refusal: clip(err.Error())}, nil
	}
	if err == nil {
		request.Status = status
		err = client.IgnoreNotFound(g.api.Status().Update(ctx, &request))
	}
	return retryIfStale(reconcile.Result{RequeueAfter: left}, err)
}

func (g *accessGranter) grant(ctx context.Context, request *v1alpha1.CodaAccessRequest) (status v1alpha1.CodaAccessRequestStatus, _ error) {
	if err := g.checkPolicy(ctx); err != nil {
		return status, err
	}
	volume, err := g.volumeFor(ctx, request)
	if err != nil {
		return status, err
	}
	status.Volume, status.Summary = client.ObjectKeyFromObject(volume).String(), volume.Summary()
	if request.Spec.Request == "" {
		return status, nil
	}
	var group v1alpha1.VolumeStorageGroup
	switch err := g.api.Get(ctx, client.ObjectKey{Name: volume.Spec.VolumeStorageGroup}, &group); {
	case client.IgnoreNotFound(err) != nil:
		return status, err
	case group.Spec.External != nil:
		return status, refuse("CodaVolume %s is kept at a hub; run this with the hub's kubeconfig", volume.Name)
	case err != nil || volume.Status.VolumeName == "":
		return status, refuse("CodaVolume %s is not at Vice yet; `kubectl describe` says why", volume.Name)
	}
	status.VolumeName, status.Servers = volume.Status.VolumeName, g.serversOf(&group)
	if g.servers.Insecure {
		return status, nil // Its port opens every volume, so nobody is given a way to it.
	}
	ca, _, err := loadCA(ctx, g.live, g.servers.Namespace, g.servers.CASecret(&group).Name)
	if err != nil {
		return status, err
	}
	user := pki.UserIdentity(request.Spec.User, volume.Status.VolumeName, request.Spec.Mode != v1alpha1.ReadWrite)
	certificate, err := ca.Sign([]byte(request.Spec.Request), user, userLifetime)
	if err != nil {
		return status, refusal{err}
	}
	status.Certificate, status.CABundle = string(certificate), cmp.Or(group.Status.CABundle, string(ca.Files().CA))
	return status, g.forwards.allow(ctx, &group, request.Spec.User, time.Now().Add(userLifetime))
}

// checkPolicy refuses all requests while nothing checks their senders.
func (g *accessGranter) checkPolicy(ctx context.Context) error {
	err := g.live.Get(ctx, client.ObjectKey{Name: v1alpha1.AccessPolicy}, new(admissionv1.ValidatingAdmissionPolicyBinding))
	if apierrors.IsNotFound(err) {
		return refuse("the cluster lacks the ValidatingAdmissionPolicyBinding %s, which checks who may use a volume; install KubeCoda again", v1alpha1.AccessPolicy)
	}
	return err
}

// volumeFor returns the volume that a request names, if its namespace may use it in that way.
// It does not tell a volume that is closed to the namespace from one that does not exist.
func (g *accessGranter) volumeFor(ctx context.Context, request *v1alpha1.CodaAccessRequest) (*v1alpha1.CodaVolume, error) {
	key := v1alpha1.VolumeKey(request.Namespace, request.Spec.Volume)
	if claim := request.Spec.Claim; claim != "" {
		var err error
		key, err = g.api.volumeOfClaim(ctx, client.ObjectKey{Namespace: request.Namespace, Name: claim})
		if err != nil {
			return nil, refuse("claim %s cannot be used: %w", claim, err)
		}
	}
	volume := new(v1alpha1.CodaVolume)
	switch err := g.api.Get(ctx, key, volume); {
	case client.IgnoreNotFound(err) != nil:
		return nil, err
	case err != nil || volume.NamespaceAccess(request.Namespace) == v1alpha1.NoAccess:
		return nil, refuse("there is no CodaVolume %s that namespace %s may use", key, request.Namespace)
	case request.Spec.Mode == v1alpha1.ReadWrite && volume.Spec.Snapshot:
		return nil, refuse("CodaVolume %s is a snapshot, which nobody can change", key)
	case request.Spec.Mode == v1alpha1.ReadWrite && volume.NamespaceAccess(request.Namespace) != v1alpha1.ReadWrite:
		return nil, refuse("namespace %s may only read CodaVolume %s", request.Namespace, key)
	}
	return volume, nil
}

func (g *accessGranter) serversOf(group *v1alpha1.VolumeStorageGroup) []v1alpha1.ServerPod {
	var ready, others []v1alpha1.ServerPod
	for _, member := range group.Status.Members {
		pod := v1alpha1.ServerPod{Namespace: g.servers.Namespace, Name: member.Name, Port: workload.Port}
		if member.Ready {
			ready = append(ready, pod)
		} else {
			others = append(others, pod)
		}
	}
	return slices.Concat(ready, others)
}
