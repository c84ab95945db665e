package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	certificatesv1 "k8s.io/api/certificates/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers/internal/workload"
	"github.com/kubecoda/kubecoda/internal/pki"
)

const (
	// nodeAccount is the service account of the node plugin, in the operator's namespace.
	nodeAccount = "kubecoda-node"

	// The API server copies these from a pod-bound token into the request.
	nodeNameClaim = "authentication.kubernetes.io/node-name"
	nodeUIDClaim  = "authentication.kubernetes.io/node-uid"
)

// errDenied marks why a request will never be signed.
var errDenied = errors.New("no certificate")

func deny(format string, args ...any) error {
	return fmt.Errorf("%w: %s", errDenied, fmt.Sprintf(format, args...))
}

// signer answers the CertificateSigningRequests by which nodes enrol. It goes by
// who the API server says has sent one, and by nothing that the sender has written.
type signer struct {
	api apiClient
	// live reads past the cache, which may not show a revocation or a new CA yet.
	live     client.Reader
	servers  workload.Builder
	lifetime time.Duration
	poll     time.Duration
	metrics  *fleetMetrics
}

func (s *signer) register(mgr manager.Manager) error {
	return builder.ControllerManagedBy(mgr).For(&certificatesv1.CertificateSigningRequest{}).Complete(s)
}

// Reconcile implements reconcile.Reconciler.
func (s *signer) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	var request certificatesv1.CertificateSigningRequest
	if err := s.api.Get(ctx, req.NamespacedName, &request); err != nil {
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	if len(request.Status.Certificate) > 0 || is(&request, certificatesv1.CertificateDenied) || is(&request, certificatesv1.CertificateFailed) {
		return reconcile.Result{}, nil
	}
	certificate, err := s.sign(ctx, &request)
	switch {
	case errors.Is(err, errDenied):
		err = s.refuse(ctx, &request, err)
	case err == nil:
		err = s.grant(ctx, &request, certificate)
	default:
		// The group may have no CA yet. A backoff would soon outlast that by minutes.
		s.api.events.Eventf(&request, nil, corev1.EventTypeWarning, "Waiting", "Sign", "%s", clip(err.Error()))
		return reconcile.Result{RequeueAfter: s.poll}, nil
	}
	return retryIfStale(reconcile.Result{}, client.IgnoreNotFound(err))
}

func (s *signer) sign(ctx context.Context, request *certificatesv1.CertificateSigningRequest) ([]byte, error) {
	node, err := s.sender(ctx, request.Spec)
	if err != nil {
		return nil, err
	}
	if err := pki.CheckRequest(request.Spec.Request); err != nil {
		return nil, deny("%v", err)
	}
	ca, err := s.authority(ctx, request.Annotations[v1alpha1.GroupAnnotation], node)
	if err != nil {
		return nil, err
	}
	lifetime := s.lifetime
	if seconds := request.Spec.ExpirationSeconds; seconds != nil {
		lifetime = min(lifetime, time.Duration(*seconds)*time.Second)
	}
	return ca.Sign(request.Spec.Request, pki.Identity{Role: pki.Node, Name: node}, lifetime)
}

// sender returns the node whose plugin has sent a request.
func (s *signer) sender(ctx context.Context, spec certificatesv1.CertificateSigningRequestSpec) (string, error) {
	if account := "system:serviceaccount:" + s.servers.Namespace + ":" + nodeAccount; spec.Username != account {
		return "", deny("only %s can enrol, and this is from %.200q", account, spec.Username)
	}
	names := spec.Extra[nodeNameClaim]
	if len(names) != 1 {
		return "", deny("the token names no node; use that of the plugin's pod")
	}
	var node corev1.Node
	err := s.live.Get(ctx, client.ObjectKey{Name: names[0]}, &node)
	if apierrors.IsNotFound(err) || err == nil && !slices.Contains(spec.Extra[nodeUIDClaim], string(node.UID)) {
		return "", deny("the token is for a Node %q that is gone", names[0])
	}
	return node.Name, err
}

// authority returns the CA that vouches for a node in a group.
func (s *signer) authority(ctx context.Context, name, node string) (*pki.Authority, error) {
	var groups v1alpha1.VolumeStorageGroupList
	if err := s.live.List(ctx, &groups); err != nil {
		return nil, err
	}
	switch group := named(groups.Items, name); {
	case group == nil:
		return nil, deny("the annotation %s must name a VolumeStorageGroup, and there is no %.100q", v1alpha1.GroupAnnotation, name)
	case isRevoked(group, node):
		return nil, deny("node %q is revoked in VolumeStorageGroup %q", node, name)
	case group.Spec.External != nil:
		hub, err := loadSite(ctx, s.live, s.servers.Namespace, group)
		return hub.ca, err
	case s.servers.Insecure:
		return nil, deny("the operator runs with --insecure")
	default:
		ca, _, err := loadCA(ctx, s.live, s.servers.Namespace, s.servers.CASecret(group).Name)
		return ca, err
	}
}

func (s *signer) grant(ctx context.Context, request *certificatesv1.CertificateSigningRequest, certificate []byte) error {
	if !is(request, certificatesv1.CertificateApproved) {
		mark(request, certificatesv1.CertificateApproved, "NodeToken", "the token is that of the plugin on "+request.Spec.Extra[nodeNameClaim][0])
		if err := s.api.SubResource("approval").Update(ctx, request); err != nil {
			return err
		}
	}
	request.Status.Certificate = certificate
	if err := s.api.Status().Update(ctx, request); err != nil {
		return err
	}
	s.metrics.enrolments.WithLabelValues("signed").Inc()
	return nil
}

// refuse denies a request. One that somebody has approved can only be failed.
func (s *signer) refuse(ctx context.Context, request *certificatesv1.CertificateSigningRequest, why error) error {
	const reason = "EnrolmentDenied"
	verdict := certificatesv1.CertificateDenied
	if is(request, certificatesv1.CertificateApproved) {
		verdict = certificatesv1.CertificateFailed
	}
	mark(request, verdict, reason, why.Error())
	if err := s.api.SubResource("approval").Update(ctx, request); err != nil {
		return err
	}
	s.metrics.enrolments.WithLabelValues("denied").Inc()
	s.api.events.Eventf(request, nil, corev1.EventTypeWarning, reason, "Sign", "%s", clip(why.Error()))
	return nil
}

func is(request *certificatesv1.CertificateSigningRequest, verdict certificatesv1.RequestConditionType) bool {
	return slices.ContainsFunc(request.Status.Conditions, func(c certificatesv1.CertificateSigningRequestCondition) bool { return c.Type == verdict })
}

func mark(request *certificatesv1.CertificateSigningRequest, verdict certificatesv1.RequestConditionType, reason, message string) {
	request.Status.Conditions = append(request.Status.Conditions,
		certificatesv1.CertificateSigningRequestCondition{Type: verdict, Status: corev1.ConditionTrue, Reason: reason, Message: message})
}
