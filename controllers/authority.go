package controllers

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers/internal/rotation"
	"github.com/kubecoda/kubecoda/controllers/internal/workload"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

// secure keeps the group's CA and the certificates of its members and its admin,
// publishes in status what nodes need of these, and returns the Secured condition.
// While the CA that the spec asks for is unusable, the last good one goes on.
func (r *groupReconciler) secure(ctx context.Context, group *v1alpha1.VolumeStorageGroup, status *v1alpha1.VolumeStorageGroupStatus) (metav1.Condition, error) {
	if r.servers.Insecure {
		status.CABundle, status.Issuer, status.CAExpiry = "", "", nil
		return notSecured(v1alpha1.ReasonInsecure, "the operator runs with --insecure: nobody is authenticated, and Vice limits no node"), nil
	}
	var state rotation.State
	record := r.servers.CASecret(group)
	// A stale copy would have certificates issued by a CA that has been replaced.
	if err := r.live.Get(ctx, client.ObjectKeyFromObject(record), record); err == nil {
		if state, err = rotation.Load(record); err != nil {
			return notSecured(v1alpha1.ReasonInvalidCA, "Secret %q: %v; restore it, or delete it to start with a new CA", record.Name, err), nil
		}
	} else if !apierrors.IsNotFound(err) {
		return metav1.Condition{}, err
	}

	next, waiting, unusable := r.nextCA(ctx, group, state)
	annotations := labels.Merge(record.Annotations, workload.KeepAnnotations())
	if next.CA != state.CA || next.CA != nil && !labels.Equals(annotations, record.Annotations) {
		record.Annotations = annotations
		next.Store(record)
		if err := r.api.save(ctx, record); err != nil {
			return metav1.Condition{}, err
		}
	}
	if next.CA != nil && next.CA.CheckTime(time.Now()) == nil {
		err := errors.Join(
			r.certify(ctx, next.CA, r.servers.MemberSecret(group), pki.Identity{Role: pki.Member, Name: workload.Name(group)}),
			r.certify(ctx, next.CA, r.servers.AdminSecret(group), pki.Identity{Role: pki.Admin, Name: operatorName}),
		)
		if err != nil {
			return metav1.Condition{}, err
		}
		publishCA(status, next.CA)
	}
	switch {
	case unusable != nil:
		return notSecured(v1alpha1.ReasonInvalidCA, "%v", unusable), nil
	case waiting:
		return secured(v1alpha1.ReasonRotatingCA, "waiting for kubelet to give the members their new files"), nil
	}
	return securedBy(next.CA), nil
}

func (r *groupReconciler) nextCA(ctx context.Context, group *v1alpha1.VolumeStorageGroup, state rotation.State) (_ rotation.State, waiting bool, err error) {
	spec := group.Spec
	wish := rotation.Wish{Generation: spec.CAGeneration, Lifetime: r.lifetimes.ca}
	if spec.CAOverlapSeconds != nil {
		wish.Overlap = new(time.Duration(*spec.CAOverlapSeconds) * time.Second)
	}
	if spec.CASecretName != "" {
		if wish.Supplied, _, err = loadCA(ctx, r.api, r.servers.Namespace, spec.CASecretName); err != nil {
			return state, false, err
		}
	}
	next, waiting, err := state.Next(wish, time.Now(), func(ca *pki.Authority) bool { return r.membersAccept(ctx, group, ca) })
	switch {
	case err != nil && wish.Supplied != nil:
		err = fmt.Errorf("the CA in Secret %q: %w", spec.CASecretName, err)
	case err != nil:
		err = fmt.Errorf("cannot make a new CA (set caOverlapSeconds if there are many old ones): %w", err)
	}
	return next, waiting, err
}

// membersAccept reports whether ca's files work with every member that answers
// the operator, and there is one. The others get new files when they start.
func (r *groupReconciler) membersAccept(ctx context.Context, group *v1alpha1.VolumeStorageGroup, ca *pki.Authority) bool {
	if group.Status.GroupID == "" {
		return true
	}
	trial, err := ca.Issue(pki.Identity{Role: pki.Admin, Name: operatorName}, time.Hour)
	if err != nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, viceTimeout)
	defer cancel()
	var (
		accepted, refused atomic.Bool
		calls             sync.WaitGroup
	)
	for _, m := range group.Status.Members {
		calls.Go(func() {
			if r.vice.call(ctx, group, []string{m.Address}, justConnect) != nil {
				return
			}
			if callWith(ctx, rpc.Security{Keyring: trial.Keyring()}, []string{m.Address}, justConnect) == nil {
				accepted.Store(true)
			} else {
				refused.Store(true)
			}
		})
	}
	calls.Wait()
	return accepted.Load() && !refused.Load()
}

func justConnect(context.Context, *rpc.Client) error { return nil }

// certify keeps in secret a current certificate from ca for id, and ca's bundle.
func (r *groupReconciler) certify(ctx context.Context, ca *pki.Authority, secret *corev1.Secret, id pki.Identity) error {
	if err := r.api.Get(ctx, client.ObjectKeyFromObject(secret), secret); client.IgnoreNotFound(err) != nil {
		return err
	}
	before := pki.FromData(secret.Data)
	files := before
	files.CA = ca.Files().CA
	held, err := files.Verify()
	// One that ends with its CA would gain nothing.
	due := held.Due(time.Now()) && held.Expires.Before(ca.Expires())
	if err != nil || due || held.String() != id.String() || !ca.Signed(files.Cert) {
		if files, err = ca.Issue(id, r.lifetimes.certificate); err != nil {
			return err
		}
	}
	if files.CA = rotation.Bundle(ca); files.Equal(before) {
		return nil
	}
	secret.Data = files.Data()
	return r.api.save(ctx, secret)
}

// loadCA returns the CA in a Secret, and all of the Secret's data.
func loadCA(ctx context.Context, api client.Reader, namespace, name string) (*pki.Authority, map[string][]byte, error) {
	var secret corev1.Secret
	if err := api.Get(ctx, client.ObjectKey{Namespace: namespace, Name: name}, &secret); err != nil {
		return nil, nil, fmt.Errorf("in namespace %q: %w", namespace, err)
	}
	ca, err := pki.LoadAuthority(pki.FromData(secret.Data))
	if err != nil {
		return nil, nil, fmt.Errorf("the CA in Secret %q: %w", name, err)
	}
	return ca, secret.Data, nil
}

func publishCA(status *v1alpha1.VolumeStorageGroupStatus, ca *pki.Authority) {
	status.CABundle, status.Issuer, status.CAExpiry = string(rotation.Bundle(ca)), rotation.Issuer(ca), new(metav1.NewTime(ca.Expires()))
}

// securedBy warns of a CA that only the user can renew: the operator's own is never due.
func securedBy(ca *pki.Authority) metav1.Condition {
	expiry := ca.Expires().UTC().Format(time.DateOnly)
	now := time.Now()
	if err := ca.CheckTime(now); err != nil {
		return notSecured(v1alpha1.ReasonInvalidCA, "%v; correct the operator's clock, or put a new CA in its Secret", err)
	}
	if ca.Due(now) {
		return secured(v1alpha1.ReasonCAExpiring, "the CA expires on %s; put a new one in its Secret before then", expiry)
	}
	return secured(v1alpha1.ReasonMutualTLS, "every connection uses mutual TLS")
}
