// Package fleet is what `kubectl coda` does to a cluster, with a kubeconfig alone.
// It reads what the nodes have reported, and depends on no connection to one: they may
// be behind NAT, or offline.
package fleet

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	authenticationv1 "k8s.io/api/authentication/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// requestTimeout ends a command whose link to the API server has gone silent.
const requestTimeout = 45 * time.Second

// Options are kubectl's flags of the same names. Empty ones have kubectl's defaults.
type Options struct{ Kubeconfig, Context, Namespace string }

// Fleet is a cluster that has KubeCoda.
type Fleet struct {
	// Namespace is where names are looked up.
	Namespace string

	config *rest.Config
	api    client.Client
	// user is the name that the API server knows the user by, once it has been asked.
	user atomic.Pointer[string]
}

// Connect reads the kubeconfig, and checks that its cluster has KubeCoda.
func Connect(options Options) (*Fleet, error) {
	rules, overrides := clientcmd.NewDefaultClientConfigLoadingRules(), new(clientcmd.ConfigOverrides)
	rules.ExplicitPath, overrides.CurrentContext, overrides.Context.Namespace = options.Kubeconfig, options.Context, options.Namespace
	kubeconfig := clientcmd.NewNonInteractiveDeferredLoadingClientConfig(rules, overrides)
	config, err := kubeconfig.ClientConfig()
	if clientcmd.IsEmptyConfig(err) {
		return nil, errors.New("there is no kubeconfig; set KUBECONFIG, or give --kubeconfig")
	} else if err != nil {
		return nil, err
	}
	config.QPS, config.Timeout = -1, requestTimeout
	f := &Fleet{config: config}
	if f.Namespace, _, err = kubeconfig.Namespace(); err != nil {
		return nil, err
	}
	scheme := runtime.NewScheme()
	if err := errors.Join(corev1.AddToScheme(scheme), authenticationv1.AddToScheme(scheme), v1alpha1.AddToScheme(scheme)); err != nil {
		return nil, err
	}
	if f.api, err = client.New(config, client.Options{Scheme: scheme, FieldOwner: "kubectl-coda"}); err != nil {
		return nil, err
	}
	if _, err = f.api.IsObjectNamespaced(&v1alpha1.CodaNode{}); meta.IsNoMatchError(err) {
		return nil, fmt.Errorf("KubeCoda is not installed in the cluster at %s", config.Host)
	} else if err != nil {
		return nil, fmt.Errorf("cannot reach the cluster at %s: %w", config.Host, err)
	}
	return f, nil
}

// Volume returns the CodaVolume that a person means by NAME, NAMESPACE/NAME or
// pvc/NAME. A NAME that no CodaVolume has is taken for a claim's. That takes the right to read
// PersistentVolumes; see Refer for what any user can do.
func (f *Fleet) Volume(ctx context.Context, reference string) (*v1alpha1.CodaVolume, error) {
	key, err := f.locate(ctx, reference)
	if err != nil {
		return nil, err
	}
	volume := new(v1alpha1.CodaVolume)
	return volume, f.api.Get(ctx, key, volume)
}

func (f *Fleet) locate(ctx context.Context, reference string) (key client.ObjectKey, _ error) {
	claim, err := f.claimIn(ctx, reference)
	if err != nil || claim == "" {
		return v1alpha1.VolumeKey(f.Namespace, reference), err
	}
	var (
		pvc corev1.PersistentVolumeClaim
		pv  corev1.PersistentVolume
	)
	if err := f.api.Get(ctx, client.ObjectKey{Namespace: f.Namespace, Name: claim}, &pvc); err != nil {
		return key, err
	}
	if pvc.Spec.VolumeName == "" {
		return key, fmt.Errorf("claim %s has no volume yet; `kubectl describe pvc %[1]s` says why", claim)
	}
	if err := f.api.Get(ctx, client.ObjectKey{Name: pvc.Spec.VolumeName}, &pv); err != nil {
		return key, err
	}
	if source := pv.Spec.CSI; source != nil && source.Driver == v1alpha1.DriverName {
		if key, ok := v1alpha1.HandleKey(source.VolumeHandle); ok {
			return key, nil
		}
	}
	return key, fmt.Errorf("claim %s is not bound to a CodaVolume", claim)
}

// claimIn returns the name of the claim that reference means, or "" if it means a CodaVolume.
func (f *Fleet) claimIn(ctx context.Context, reference string) (string, error) {
	if claim, ok := strings.CutPrefix(reference, "pvc/"); ok && claim != "" {
		return claim, nil
	}
	key := v1alpha1.VolumeKey(f.Namespace, reference)
	if parsed, ok := v1alpha1.HandleKey(key.String()); !ok || parsed != key {
		return "", fmt.Errorf("%q is no volume's name; give NAME, NAMESPACE/NAME or pvc/NAME", reference)
	}
	if reference != key.Name {
		return "", nil
	}
	if err := f.api.Get(ctx, key, new(v1alpha1.CodaVolume)); !apierrors.IsNotFound(err) {
		return "", err
	}
	if err := f.api.Get(ctx, key, new(corev1.PersistentVolumeClaim)); !apierrors.IsNotFound(err) {
		return reference, err
	}
	return "", fmt.Errorf("namespace %s has no CodaVolume or claim named %s", f.Namespace, reference)
}

// Volumes returns the CodaVolumes of all namespaces.
func (f *Fleet) Volumes(ctx context.Context) ([]v1alpha1.CodaVolume, error) {
	var list v1alpha1.CodaVolumeList
	err := f.api.List(ctx, &list)
	return list.Items, err
}
