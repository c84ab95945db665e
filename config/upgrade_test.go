package config_test

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers"
	"github.com/kubecoda/kubecoda/controllers/rollout"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

// applyTemplates applies some of the chart's templates, so that its programs run with only their own rights.
func applyTemplates(t *testing.T, cluster *kubetest.Cluster, values string, templates ...string) {
	t.Helper()
	args := []string{"template", "kubecoda", chart, "--namespace", kubetest.Namespace, "--set", values}
	for _, template := range templates {
		args = append(args, "--show-only", "templates/"+template+".yaml")
	}
	objects, err := kubetest.Decode(run(t, "helm", args...))
	must(t, err)
	for _, object := range objects {
		must(t, cluster.Apply(t.Context(), client.ApplyConfigurationFromUnstructured(object), client.FieldOwner("helm")))
	}
}

func TestUpgradeKeepsTheDaemonSetsAndUpdatesTheCRDs(t *testing.T) {
	t.Parallel()
	ctx, cluster := t.Context(), kubetest.Get(t)
	t.Log("An earlier chart has made the plugin's DaemonSet itself. It had an older version of one CRD, and lacked another.")
	earlier := decode(t, render(t, "--namespace", kubetest.Namespace, "--set", "node.nodeSelector.gone=soon"))["DaemonSet/kubecoda-node"]
	must(t, cluster.Create(ctx, earlier))
	crd := decode(t, []byte("apiVersion: apiextensions.k8s.io/v1\nkind: CustomResourceDefinition\nmetadata: {name: codanodes.kubecoda.io}"))["CustomResourceDefinition/codanodes.kubecoda.io"]
	must(t, cluster.Patch(ctx, crd, client.RawPatch(types.JSONPatchType, []byte(`[{"op": "remove", "path": "/spec/versions/0/additionalPrinterColumns"}]`))))
	lacking := crd.DeepCopy()
	lacking.SetName("codaaccessrequests.kubecoda.io")
	must(t, cluster.Delete(ctx, lacking))
	kubetest.Eventually(t, func() error {
		if err := cluster.Get(ctx, client.ObjectKeyFromObject(lacking), lacking); !apierrors.IsNotFound(err) {
			return fmt.Errorf("the CRD is still there (%w)", err)
		}
		return nil
	})

	applyTemplates(t, cluster, "", "hooks")
	kubetest.Eventually(t, func() error {
		return controllers.PrepareUpgrade(ctx, cluster.As("kubecoda-prepare-upgrade"), kubetest.Namespace)
	})
	must(t, cluster.Get(ctx, client.ObjectKeyFromObject(lacking), lacking))
	must(t, cluster.Get(ctx, client.ObjectKeyFromObject(crd), crd))
	if versions, _, _ := unstructured.NestedSlice(crd.Object, "spec", "versions"); !strings.Contains(fmt.Sprint(versions), "additionalPrinterColumns") {
		t.Error("the CRD has not been upgraded")
	}

	applyTemplates(t, cluster, "node.uploadLimit=250k", "rollout", "node", "keeper")
	running, stop := context.WithCancel(ctx)
	ended := make(chan error)
	go func() {
		ended <- rollout.Run(running, rollout.Config{Kubernetes: cluster.As("kubecoda-rollout"), Namespace: kubetest.Namespace, Logger: slog.New(slog.DiscardHandler)})
	}()
	defer func() { stop(); must(t, <-ended) }()
	await := func(name, arg string) (set appsv1.DaemonSet) {
		kubetest.Eventually(t, func() error {
			set = appsv1.DaemonSet{}
			err := cluster.Get(ctx, client.ObjectKey{Namespace: kubetest.Namespace, Name: name}, &set)
			if err == nil && !strings.Contains(fmt.Sprint(set.Spec.Template.Spec.Containers[0].Args), arg) {
				err = fmt.Errorf("%s lacks %s", name, arg)
			}
			return err
		})
		return set
	}
	plugins := await(rollout.PluginName, "--upload-limit=250k")
	if plugins.UID != earlier.GetUID() || plugins.Annotations["helm.sh/resource-policy"] != "keep" ||
		plugins.OwnerReferences[0].Kind != "PodTemplate" || plugins.Spec.Template.Spec.NodeSelector["gone"] != "" {
		t.Errorf("the DaemonSet has not been taken over: %+v", plugins)
	}

	t.Log("A value that only the plugin has leaves the keeper as it is.")
	keepers := await(rollout.KeeperName, "--state-dir")
	applyTemplates(t, cluster, "node.uploadLimit=300k", "node", "keeper")
	await(rollout.PluginName, "--upload-limit=300k")
	if now := await(rollout.KeeperName, "--state-dir"); now.ResourceVersion != keepers.ResourceVersion {
		t.Errorf("the keeper's DaemonSet has changed: %+v", now)
	}
}

func TestUninstallingIsRefusedWhileNodesNeedTheirPlugins(t *testing.T) {
	t.Parallel()
	ctx, cluster := t.Context(), kubetest.Get(t)
	applyTemplates(t, cluster, "", "hooks")
	check := func() error { return controllers.CheckUnused(ctx, cluster.As("kubecoda-check-unused")) }
	addPod := func(name, node string, source corev1.VolumeSource) *corev1.Pod {
		pod := &corev1.Pod{ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: name}, Spec: kubetest.RestrictedPod(node)}
		pod.Spec.Volumes = []corev1.Volume{{Name: "data", VolumeSource: source}}
		must(t, cluster.Create(ctx, pod))
		return pod
	}
	ours := corev1.VolumeSource{CSI: &corev1.CSIVolumeSource{Driver: v1alpha1.DriverName}}
	addPod("unscheduled", "", ours)
	addPod("foreign", "ship", corev1.VolumeSource{CSI: &corev1.CSIVolumeSource{Driver: "example.com"}})
	addPod("unbound", "ship", corev1.VolumeSource{PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: "none"}})
	kubetest.Eventually(t, check)

	writer, node := addPod("writer", "ship", ours), &v1alpha1.CodaNode{ObjectMeta: metav1.ObjectMeta{Name: "unsent-ship"}}
	must(t, cluster.Create(ctx, node))
	node.Status.PendingRecords = 1
	must(t, cluster.Status().Update(ctx, node))
	if err := check(); err == nil || !strings.Contains(err.Error(), ": pod default/writer has a volume; node unsent-ship has unsent changes.") {
		t.Errorf("the check says %v", err)
	}

	writer.Status.Phase, node.Status.PendingRecords = corev1.PodSucceeded, 0
	must(t, cluster.Status().Update(ctx, writer))
	must(t, cluster.Status().Update(ctx, node))
	must(t, check())
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
