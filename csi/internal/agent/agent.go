// Package agent watches the API server on behalf of a node, and turns its
// objects into the contents of the catalog.
package agent

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/rest"
	toolscache "k8s.io/client-go/tools/cache"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/retryqueue"
	"github.com/kubecoda/kubecoda/csi/internal/takeover"
)

const retryInterval = 5 * time.Second

// Config says whose agent it is.
type Config struct {
	Kubernetes *rest.Config
	Node       string
	// TLSDir returns the directory of the node's certificate for a group.
	TLSDir func(group string) string
	// Insecure allows plaintext to a group that has no CA.
	Insecure bool
	Log      *slog.Logger
}

// Agent follows the API server, and waits for it however long it is away.
type Agent struct {
	config  Config
	cache   cache.Cache
	changed retryqueue.Signal
}

// nodeMetadata stands for the Node, whose status is large and of no use here.
func nodeMetadata() *metav1.PartialObjectMetadata {
	return &metav1.PartialObjectMetadata{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Node"}}
}

// New makes an agent without using the network.
func New(ctx context.Context, cfg Config) (*Agent, error) {
	scheme := runtime.NewScheme()
	if err := v1alpha1.AddToScheme(scheme); err != nil {
		return nil, err
	}
	// The usual mapper would ask the API server.
	mapper := meta.NewDefaultRESTMapper(nil)
	mapper.Add(corev1.SchemeGroupVersion.WithKind("Node"), meta.RESTScopeRoot)
	mapper.Add(v1alpha1.GroupVersion.WithKind("VolumeStorageGroup"), meta.RESTScopeRoot)
	mapper.Add(v1alpha1.GroupVersion.WithKind("CodaVolume"), meta.RESTScopeNamespace)
	mapper.Add(v1alpha1.GroupVersion.WithKind("HoardProfile"), meta.RESTScopeNamespace)
	objects, err := cache.New(cfg.Kubernetes, cache.Options{
		Scheme:           scheme,
		Mapper:           mapper,
		DefaultTransform: cache.TransformStripManagedFields(),
		ByObject:         map[client.Object]cache.ByObject{nodeMetadata(): {Field: fields.OneTermEqualSelector("metadata.name", cfg.Node)}},
	})
	if err != nil {
		return nil, err
	}

	a := &Agent{config: cfg, cache: objects, changed: retryqueue.NewSignal()}
	for _, kind := range []client.Object{nodeMetadata(), &v1alpha1.VolumeStorageGroup{}, &v1alpha1.CodaVolume{}, &v1alpha1.HoardProfile{}} {
		informer, err := objects.GetInformer(ctx, kind, cache.BlockUntilSynced(false))
		if err != nil {
			return nil, err
		}
		_, err = informer.AddEventHandler(toolscache.ResourceEventHandlerFuncs{
			AddFunc:    func(any) { a.changed.Raise() },
			UpdateFunc: func(any, any) { a.changed.Raise() },
			DeleteFunc: func(any) { a.changed.Raise() },
		})
		if err != nil {
			return nil, err
		}
	}
	return a, nil
}

// Run calls update whenever the view may have changed, and again after a while if
// it fails, until ctx ends. The first call waits for a full answer from the API
// server, so an outage never looks like an empty cluster.
func (a *Agent) Run(ctx context.Context, update func(View) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return a.cache.Start(ctx) })
	if a.cache.WaitForCacheSync(ctx) {
		a.follow(ctx, update)
	}
	return group.Wait()
}

func (a *Agent) follow(ctx context.Context, update func(View) error) {
	for {
		var retry <-chan time.Time
		all, err := a.objects(ctx)
		if err == nil {
			err = update(a.config.view(all))
		}
		if err != nil && ctx.Err() == nil {
			a.config.Log.Error("Cannot update the catalog; will try again", "error", err)
			retry = time.After(retryInterval)
		}
		select {
		case <-a.changed:
		case <-retry:
		case <-ctx.Done():
			return
		}
	}
}

// objects fails while the Node is missing: a node that registers again would
// otherwise lose its labels, and its hoard, for a moment.
func (a *Agent) objects(ctx context.Context) (objects, error) {
	var (
		node     = nodeMetadata()
		groups   v1alpha1.VolumeStorageGroupList
		volumes  v1alpha1.CodaVolumeList
		profiles v1alpha1.HoardProfileList
	)
	err := errors.Join(
		a.cache.Get(ctx, client.ObjectKey{Name: a.config.Node}, node),
		a.cache.List(ctx, &groups), a.cache.List(ctx, &volumes), a.cache.List(ctx, &profiles),
	)
	return objects{node.Labels, groups.Items, volumes.Items, profiles.Items, takeover.StandingOf(node)}, err
}
