package controllers

import (
	"cmp"
	"context"
	"errors"
	"net"
	"strconv"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/wait"
	corev1ac "k8s.io/client-go/applyconfigurations/core/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers/internal/workload"
)

// addressRelease outlasts the moment for which a deleted Service holds its address.
var addressRelease = wait.Backoff{Steps: 6, Duration: 100 * time.Millisecond, Factor: 2}

// applyObjects applies all that runs the members of c, and notes in c their
// addresses and the revision that their pods should have.
func (r *groupReconciler) applyObjects(ctx context.Context, c *census) error {
	group := c.group
	var set appsv1.StatefulSet
	if err := r.api.Get(ctx, client.ObjectKey{Namespace: r.servers.Namespace, Name: workload.Name(group)}, &set); err == nil {
		c.waiting = c.newcomersInTheWay(set.Status.UpdateRevision)
	}

	var (
		formerAddress string
		err, failed   error
	)
	if len(group.Status.Servers) > 0 {
		formerAddress = group.Status.Servers[0]
	}
	c.address, err = r.applyService(ctx, group.Name, r.servers.ClientService(group), formerAddress)
	for _, m := range c.members {
		m.address, failed = r.applyService(ctx, group.Name, r.servers.MemberService(group, m.name), m.knownAt)
		err = errors.Join(err, failed)
	}
	err = errors.Join(err,
		r.applier.apply(ctx, group.Name, r.servers.HeadlessService(group), new(corev1.Service)),
		r.applier.apply(ctx, group.Name, r.servers.DisruptionBudget(group), new(policyv1.PodDisruptionBudget)),
		r.applier.apply(ctx, group.Name, r.servers.StatefulSet(group, len(c.members)-len(c.waiting)), &set),
		r.expose(ctx, group),
	)
	if set.Status.ObservedGeneration == set.Generation {
		c.revision = set.Status.UpdateRevision
	}
	return err
}

// expose keeps the Service for other clusters for as long as the spec asks for it.
func (r *groupReconciler) expose(ctx context.Context, group *v1alpha1.VolumeStorageGroup) error {
	var service corev1.Service
	if group.Spec.Expose != nil && !r.servers.Insecure {
		return r.applier.apply(ctx, group.Name, r.servers.ExternalService(group), &service)
	}
	err := r.api.Get(ctx, client.ObjectKey{Namespace: r.servers.Namespace, Name: workload.ExternalName(group)}, &service)
	if err == nil && metav1.IsControlledBy(&service, group) {
		err = r.api.Delete(ctx, &service)
	}
	if err = client.IgnoreNotFound(err); err == nil && group.Spec.Expose != nil {
		return errors.New("the group is not exposed, because the operator runs with --insecure")
	}
	return err
}

// applyService returns the Service's address, or former if it could not be made.
// One that is gone is made again at former, unless that is taken: offline nodes
// still dial it, and members cannot agree on new addresses without reaching a
// majority at the old ones.
func (r *groupReconciler) applyService(ctx context.Context, group string, want *corev1ac.ServiceApplyConfiguration, former string) (string, error) {
	var service corev1.Service
	if err := r.api.Get(ctx, client.ObjectKey{Namespace: *want.Namespace, Name: *want.Name}, &service); client.IgnoreNotFound(err) != nil {
		return former, err
	}
	formerIP, _, _ := net.SplitHostPort(former)
	ip := cmp.Or(service.Spec.ClusterIP, formerIP)
	if ip != "" {
		want.Spec.WithClusterIP(ip)
	}
	// Even one in the cache may be gone by now. If it had moved, naming its UID
	// keeps it from being made again at the wrong address.
	if formerIP != "" && ip != formerIP {
		want.WithUID(service.UID)
	}
	apply := func() error { return r.applier.apply(ctx, group, want, &service) }
	err := retry.OnError(addressRelease, apierrors.IsInvalid, apply)
	if apierrors.IsInvalid(err) {
		want.Spec.ClusterIP = nil
		err = apply()
	}
	if service.Spec.ClusterIP == "" {
		return former, err
	}
	return net.JoinHostPort(service.Spec.ClusterIP, strconv.Itoa(workload.Port)), err
}
