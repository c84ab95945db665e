package controllers

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	certificatesv1 "k8s.io/api/certificates/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/healthz"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

const (
	// groupIndex finds CodaVolumes by their group, and siteIndex Nodes by their site.
	groupIndex = "spec.volumeStorageGroup"
	siteIndex  = "site"
)

// cacheOptions keep the cache to what the reconcilers read, and the operator may.
func cacheOptions(namespace string) cache.Options {
	ownNamespace := cache.ByObject{Namespaces: map[string]cache.Config{namespace: {}}}
	return cache.Options{ByObject: map[client.Object]cache.ByObject{
		&appsv1.StatefulSet{}:           ownNamespace,
		&corev1.Service{}:               ownNamespace,
		&corev1.Secret{}:                ownNamespace,
		&policyv1.PodDisruptionBudget{}: ownNamespace,
		&rbacv1.RoleBinding{}:           ownNamespace,
		&corev1.Node{}:                  {Transform: trim},
		&corev1.Pod{}:                   {Transform: trim, Field: runningPods()},
		&corev1.PersistentVolume{}:      {Transform: cache.TransformStripManagedFields()},
		&corev1.PersistentVolumeClaim{}: {Transform: cache.TransformStripManagedFields()},

		&certificatesv1.CertificateSigningRequest{}: {Field: fields.OneTermEqualSelector("spec.signerName", v1alpha1.NodeSigner)},
	}}
}

// runningPods selects the pods that have a node and have not finished.
func runningPods() fields.Selector {
	return fields.AndSelectors(
		fields.OneTermNotEqualSelector("spec.nodeName", ""),
		fields.OneTermNotEqualSelector("status.phase", string(corev1.PodSucceeded)),
		fields.OneTermNotEqualSelector("status.phase", string(corev1.PodFailed)),
	)
}

// trim drops most of the kinds that a cluster has many of.
func trim(obj any) (any, error) {
	identity := func(m metav1.ObjectMeta) metav1.ObjectMeta {
		return metav1.ObjectMeta{Namespace: m.Namespace, Name: m.Name, UID: m.UID, ResourceVersion: m.ResourceVersion}
	}
	switch obj := obj.(type) {
	case *corev1.Node:
		node := &corev1.Node{ObjectMeta: identity(obj.ObjectMeta)}
		node.Labels = obj.Labels
		for _, key := range []string{heldAnnotation, v1alpha1.OutOfServiceAnnotation} {
			if value, isSet := obj.Annotations[key]; isSet {
				metav1.SetMetaDataAnnotation(&node.ObjectMeta, key, value)
			}
		}
		node.Spec.Taints = slices.DeleteFunc(obj.Spec.Taints, func(taint corev1.Taint) bool { return !isOutOfService(taint) })
		node.Status.Conditions = slices.DeleteFunc(obj.Status.Conditions, func(c corev1.NodeCondition) bool { return c.Type != corev1.NodeReady })
		return node, nil
	case *corev1.Pod:
		if nodeOfPlugin(obj) != nil {
			obj.ManagedFields = nil
			return obj, nil
		}
		volumes := slices.DeleteFunc(obj.Spec.Volumes, func(v corev1.Volume) bool {
			return v.CSI == nil && v.PersistentVolumeClaim == nil && v.Ephemeral == nil
		})
		return &corev1.Pod{ObjectMeta: identity(obj.ObjectMeta), Spec: corev1.PodSpec{Volumes: volumes, Tolerations: obj.Spec.Tolerations}}, nil
	}
	return obj, nil
}

func index(ctx context.Context, indexer client.FieldIndexer, siteLabel string) error {
	err := errors.Join(
		indexer.IndexField(ctx, &v1alpha1.CodaVolume{}, groupIndex, func(volume client.Object) []string { return []string{groupOf(volume)} }),
		indexer.IndexField(ctx, &corev1.Pod{}, pluginIndex, nodeOfPlugin),
		indexer.IndexField(ctx, &corev1.PersistentVolume{}, volumeIndex, indexByVolume),
		indexer.IndexField(ctx, &corev1.Node{}, siteIndex, func(node client.Object) []string { return []string{node.GetLabels()[siteLabel]} }),
	)
	if err != nil {
		return fmt.Errorf("look up CodaVolumes and Nodes (are the CRDs installed?): %w", err)
	}
	return nil
}

func cacheIsFilled(c cache.Cache) healthz.Checker {
	return func(req *http.Request) error {
		ctx, cancel := context.WithTimeout(req.Context(), time.Second)
		defer cancel()
		if !c.WaitForCacheSync(ctx) {
			return errors.New("the API server has not answered yet")
		}
		return nil
	}
}
