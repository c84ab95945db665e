package controllers

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/yaml"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/config/crd"
	"github.com/kubecoda/kubecoda/controllers/rollout"
)

// PrepareUpgrade is the chart's hook before an install or an upgrade. It brings the CRDs up to date,
// which Helm does not. They never belong to the release, so uninstalling leaves them.
func PrepareUpgrade(ctx context.Context, kubernetes *rest.Config, namespace string) error {
	api, err := newHookClient(kubernetes)
	if err != nil {
		return err
	}
	files, err := fs.Glob(crd.Files, "bases/*.yaml")
	if err != nil {
		return err
	}
	for _, file := range files {
		if err := api.applyCRD(ctx, file); err != nil {
			return fmt.Errorf("apply %s: %w", file, err)
		}
	}
	return errors.Join(api.spareDaemonSet(ctx, namespace, rollout.PluginName), api.spareDaemonSet(ctx, namespace, rollout.KeeperName))
}

func (c apiClient) applyCRD(ctx context.Context, file string) error {
	text, err := crd.Files.ReadFile(file)
	if err != nil {
		return err
	}
	var definition unstructured.Unstructured
	if err := yaml.Unmarshal(text, &definition); err != nil {
		return err
	}
	// Under any other owner, these fields would conflict when Helm 4 installs the chart again.
	return c.Apply(ctx, client.ApplyConfigurationFromUnstructured(&definition), client.FieldOwner("helm"), client.ForceOwnership)
}

// spareDaemonSet is for a release whose earlier chart had the DaemonSets themselves. Helm and
// Argo CD would delete them as leftovers, and with them every node's plugin and keeper at once.
func (c apiClient) spareDaemonSet(ctx context.Context, namespace, name string) error {
	patch, err := json.Marshal(map[string]any{"metadata": map[string]any{"annotations": map[string]string{
		"helm.sh/resource-policy":         "keep",
		"argocd.argoproj.io/sync-options": "Prune=false",
	}}})
	if err != nil {
		return err
	}
	set := &appsv1.DaemonSet{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name}}
	return client.IgnoreNotFound(c.Patch(ctx, set, client.RawPatch(types.MergePatchType, patch)))
}

// maxUsersNamed keeps the refusal of CheckUnused readable.
const maxUsersNamed = 10

// CheckUnused is the chart's hook before uninstalling. It fails while the nodes need their plugins:
// without one, a pod that has a volume hangs and can never end, and unsent changes stay unsent.
func CheckUnused(ctx context.Context, kubernetes *rest.Config) error {
	api, err := newHookClient(kubernetes)
	if err != nil {
		return err
	}
	users, err := api.podsWithVolumes(ctx)
	if err != nil {
		return err
	}
	var nodes v1alpha1.CodaNodeList
	if err := api.List(ctx, &nodes); err != nil {
		return err
	}
	for i := range nodes.Items {
		if node := &nodes.Items[i]; node.Status.PendingRecords > 0 {
			users = append(users, "node "+node.Name+" has unsent changes")
		}
	}
	if len(users) == 0 {
		return nil
	}
	if len(users) > maxUsersNamed {
		users = append(users[:maxUsersNamed], fmt.Sprintf("and %d more", len(users)-maxUsersNamed))
	}
	return fmt.Errorf("KubeCoda is in use, so nothing has been removed: %s. Delete the pods, wait for `kubectl coda sync`, and "+
		"uninstall again. To keep KubeCoda instead, run `helm rollback` with the present revision", strings.Join(users, "; "))
}

func (c apiClient) podsWithVolumes(ctx context.Context) (users []string, err error) {
	var pods corev1.PodList
	if err := c.List(ctx, &pods, client.MatchingFieldsSelector{Selector: runningPods()}); err != nil {
		return nil, err
	}
	for i := range pods.Items {
		pod := &pods.Items[i]
		for _, volume := range pod.Spec.Volumes {
			isOurs, err := c.isOurs(ctx, pod, volume)
			if err != nil && !apierrors.IsNotFound(err) && !errors.Is(err, errUnboundClaim) {
				return nil, err
			}
			if isOurs {
				users = append(users, fmt.Sprintf("pod %s/%s has a volume", pod.Namespace, pod.Name))
				break
			}
		}
	}
	return users, nil
}

func newHookClient(kubernetes *rest.Config) (apiClient, error) {
	scheme := runtime.NewScheme()
	if err := errors.Join(corev1.AddToScheme(scheme), appsv1.AddToScheme(scheme), v1alpha1.AddToScheme(scheme)); err != nil {
		return apiClient{}, err
	}
	api, err := client.New(kubernetes, client.Options{Scheme: scheme})
	return apiClient{Client: api}, err
}
