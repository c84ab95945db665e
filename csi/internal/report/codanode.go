package report

import (
	"context"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/metadata"
	"k8s.io/client-go/metadata/metadatainformer"
	"k8s.io/client-go/rest"
	toolscache "k8s.io/client-go/tools/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

const (
	fieldManager   = "kubecoda-node"
	requestTimeout = time.Minute
)

var codaNodes = v1alpha1.GroupVersion.WithResource("codanodes")

// codaNode is a copy of the node's own object. Only differences go up, and only
// metadata comes back, so a report costs the same however many volumes it lists.
// The whole object travels only after somebody else has changed it.
type codaNode struct {
	name     string
	whole    client.Client
	metadata metadata.Interface
	// object is nil until it has been read, and when it may be out of date.
	object *v1alpha1.CodaNode
}

func newCodaNode(kubernetes *rest.Config, name string) (n *codaNode, err error) {
	scheme := runtime.NewScheme()
	if err := v1alpha1.AddToScheme(scheme); err != nil {
		return nil, err
	}
	// The usual mapper would ask the API server.
	mapper := meta.NewDefaultRESTMapper(nil)
	mapper.Add(v1alpha1.GroupVersion.WithKind("CodaNode"), meta.RESTScopeRoot)
	n = &codaNode{name: name}
	if n.whole, err = client.New(kubernetes, client.Options{Scheme: scheme, Mapper: mapper}); err != nil {
		return nil, err
	}
	n.metadata, err = metadata.NewForConfig(kubernetes)
	return n, err
}

// watch sends each new resource version, or none for a deletion, until ctx ends.
func (n *codaNode) watch(ctx context.Context, versions chan<- string) error {
	informer := metadatainformer.NewFilteredMetadataInformer(n.metadata, codaNodes, "", 0, nil, func(options *metav1.ListOptions) {
		options.FieldSelector = fields.OneTermEqualSelector("metadata.name", n.name).String()
	}).Informer()
	send := func(object any) {
		var version string
		if object, exists := object.(*metav1.PartialObjectMetadata); exists {
			version = object.ResourceVersion
		}
		select {
		case versions <- version:
		case <-ctx.Done():
		}
	}
	_, err := informer.AddEventHandler(toolscache.ResourceEventHandlerFuncs{
		AddFunc:    send,
		UpdateFunc: func(_, object any) { send(object) },
		DeleteFunc: func(any) { send(nil) },
	})
	if err == nil {
		informer.RunWithContext(ctx)
	}
	return err
}

// notice takes a version from watch.
func (n *codaNode) notice(version string) {
	if n.object != nil && n.object.ResourceVersion != version {
		n.object = nil
	}
}

// read fills in object, which it creates if need be.
func (n *codaNode) read(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	object := &v1alpha1.CodaNode{ObjectMeta: metav1.ObjectMeta{Name: n.name}}
	err := n.whole.Get(ctx, client.ObjectKeyFromObject(object), object)
	if apierrors.IsNotFound(err) {
		// The API server records when each writer last wrote only if the first has set some field.
		object.Labels = map[string]string{"app.kubernetes.io/name": "kubecoda"}
		err = n.whole.Create(ctx, object, client.FieldOwner(fieldManager))
	}
	if err == nil {
		n.object = object
	}
	return err
}

// write replaces the report in object. It fails if object is out of date.
func (n *codaNode) write(ctx context.Context, report v1alpha1.NodeReport) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	old, next := n.object, n.object.DeepCopy()
	n.object, next.Status.NodeReport = nil, report
	patch, err := client.MergeFromWithOptions(old, client.MergeFromWithOptimisticLock{}).Data(next)
	if err != nil {
		return err
	}
	written, err := n.metadata.Resource(codaNodes).Patch(ctx, n.name, types.MergePatchType, patch, metav1.PatchOptions{FieldManager: fieldManager}, "status")
	if err == nil {
		n.object, next.ResourceVersion = next, written.ResourceVersion
	}
	return err
}
