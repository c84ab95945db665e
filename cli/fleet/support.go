package fleet

import (
	"context"
	"fmt"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/client-go/discovery"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/cli/internal/support"
)

// ownLabels are on all that the chart and the operator make.
var ownLabels = client.MatchingLabels{"app.kubernetes.io/name": "kubecoda"}

// query is one part of a bundle: some objects of one kind.
type query struct {
	name, apiVersion, kind string
	selector               client.ListOption
	// isOurs, unless nil, chooses among the objects.
	isOurs func(object map[string]any) bool
}

// queries must never name Secrets or ConfigMaps. Nor may they take in users' pods, or all their
// Events, which quote what probes and hooks have printed.
var queries = []query{
	{name: "volumestoragegroups", apiVersion: v1alpha1.GroupVersion.String(), kind: "VolumeStorageGroup"},
	{name: "codavolumes", apiVersion: v1alpha1.GroupVersion.String(), kind: "CodaVolume"},
	{name: "codanodes", apiVersion: v1alpha1.GroupVersion.String(), kind: "CodaNode"},
	{name: "hoardprofiles", apiVersion: v1alpha1.GroupVersion.String(), kind: "HoardProfile"},
	{name: "nodes", apiVersion: "v1", kind: "Node"},
	{name: "csinodes", apiVersion: "storage.k8s.io/v1", kind: "CSINode"},
	{name: "csidriver", apiVersion: "storage.k8s.io/v1", kind: "CSIDriver", selector: client.MatchingFields{"metadata.name": v1alpha1.DriverName}},
	{name: "storageclasses", apiVersion: "storage.k8s.io/v1", kind: "StorageClass", isOurs: namesDriver("provisioner")},
	{name: "persistentvolumes", apiVersion: "v1", kind: "PersistentVolume", isOurs: namesDriver("spec", "csi", "driver")},
	{name: "claims", apiVersion: "v1", kind: "PersistentVolumeClaim", isOurs: namesDriver("metadata", "annotations", provisionerAnnotation)},
	{name: "server-claims", apiVersion: "v1", kind: "PersistentVolumeClaim", selector: ownLabels},
	{name: "pods", apiVersion: "v1", kind: "Pod", selector: ownLabels},
	{name: "services", apiVersion: "v1", kind: "Service", selector: ownLabels},
	{name: "deployments", apiVersion: "apps/v1", kind: "Deployment", selector: ownLabels},
	{name: "daemonsets", apiVersion: "apps/v1", kind: "DaemonSet", selector: ownLabels},
	{name: "statefulsets", apiVersion: "apps/v1", kind: "StatefulSet", selector: ownLabels},
	{name: "networkpolicies", apiVersion: "networking.k8s.io/v1", kind: "NetworkPolicy", selector: ownLabels},
	{name: "events-of-resources", apiVersion: "v1", kind: "Event", selector: client.MatchingFields{"involvedObject.apiVersion": v1alpha1.GroupVersion.String()}},
	{name: "events-of-claims", apiVersion: "v1", kind: "Event", selector: client.MatchingFields{"involvedObject.kind": "PersistentVolumeClaim"}},
	{name: "events-of-mounts", apiVersion: "v1", kind: "Event", selector: client.MatchingFields{"reason": "FailedMount"}},
}

func namesDriver(field ...string) func(map[string]any) bool {
	return func(object map[string]any) bool {
		driver, _, _ := unstructured.NestedString(object, field...)
		return driver == v1alpha1.DriverName
	}
}

// Gather adds the cluster's parts to a bundle. It chooses the nodes to gather from, if none are named.
func (f *Fleet) Gather(ctx context.Context, b *support.Bundle, nodes []string) {
	b.Add("version.txt", support.Version())
	b.JSON(ctx, "kubernetes.json", func(context.Context) (any, error) {
		server, err := discovery.NewDiscoveryClientForConfig(f.config)
		if err != nil {
			return nil, err
		}
		return server.ServerVersion()
	})
	for _, q := range queries {
		f.gatherObjects(ctx, b, q)
	}
	b.Go(func() { f.gatherFromPods(ctx, b, nodes) })
}

func (f *Fleet) gatherObjects(ctx context.Context, b *support.Bundle, q query) {
	name := "objects/" + q.name + ".yaml"
	b.Text(ctx, name, func(ctx context.Context) ([]byte, error) {
		list := new(unstructured.UnstructuredList)
		list.SetAPIVersion(q.apiVersion)
		list.SetKind(q.kind + "List")
		incomplete := f.listWhatIsAllowed(ctx, list, q.selector)
		var text []byte
		for _, item := range list.Items {
			if q.isOurs != nil && !q.isOurs(item.Object) {
				continue
			}
			scrub(item.Object)
			document, err := yaml.Marshal(item.Object)
			if err != nil {
				return text, err
			}
			text = append(append(text, "---\n"...), document...)
		}
		return text, incomplete
	})
}

// listWhatIsAllowed lists in all namespaces. If the user may not, it returns an error that
// says so, and still fills list from the user's own.
func (f *Fleet) listWhatIsAllowed(ctx context.Context, list client.ObjectList, selector client.ListOption) error {
	var options []client.ListOption
	if selector != nil {
		options = append(options, selector)
	}
	err := f.api.List(ctx, list, options...)
	if apierrors.IsForbidden(err) && f.api.List(ctx, list, append(options, client.InNamespace(f.Namespace))...) == nil {
		return fmt.Errorf("only namespace %s is there, since you may not list all", f.Namespace)
	}
	return err
}

// scrub removes from an object, at any depth, the places where people put secrets under any name.
func scrub(value any) {
	switch value := value.(type) {
	case []any:
		for _, element := range value {
			scrub(element)
		}
	case map[string]any:
		delete(value, "managedFields")
		delete(value, "images") // of a Node, and long
		scrubAnnotations(value["annotations"])
		scrubEnvironment(value["env"])
		for _, field := range value {
			scrub(field)
		}
	}
}

// scrubAnnotations keeps the values of KubeCoda's and Kubernetes' own, apart from kubectl's copy of the manifest.
func scrubAnnotations(value any) {
	annotations, _ := value.(map[string]any)
	for key := range annotations {
		domain, _, _ := strings.Cut(key, "/")
		isKnown := strings.HasSuffix(domain, "kubecoda.io") || strings.HasSuffix(domain, "kubernetes.io") || domain == "karpenter.sh"
		if !isKnown || key == corev1.LastAppliedConfigAnnotation || strings.HasPrefix(domain, "service.") {
			annotations[key] = support.Removed
		}
	}
}

// scrubEnvironment keeps only the values that tune Go's runtime.
func scrubEnvironment(value any) {
	variables, _ := value.([]any)
	for _, element := range variables {
		variable, _ := element.(map[string]any)
		switch variable["name"] {
		case "GOMEMLIMIT", "GOMAXPROCS", "GOGC":
		default:
			if variable["value"] != nil {
				variable["value"] = support.Removed
			}
		}
	}
}
