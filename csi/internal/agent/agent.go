// Package agent watches the API server on behalf of a node, and turns its
// VolumeStorageGroups and CodaVolumes into the contents of the catalog.
package agent

import (
	"context"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/rest"
	toolscache "k8s.io/client-go/tools/cache"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/catalog"
)

const retryInterval = 5 * time.Second

// Agent follows the API server, and waits for it however long it is away.
type Agent struct {
	cache   cache.Cache
	changed chan struct{}
	log     *slog.Logger
}

// New makes an agent without using the network.
func New(ctx context.Context, kubernetes *rest.Config, log *slog.Logger) (*Agent, error) {
	scheme := runtime.NewScheme()
	if err := v1alpha1.AddToScheme(scheme); err != nil {
		return nil, err
	}
	// The usual mapper would ask the API server.
	mapper := meta.NewDefaultRESTMapper(nil)
	mapper.Add(v1alpha1.GroupVersion.WithKind("VolumeStorageGroup"), meta.RESTScopeRoot)
	mapper.Add(v1alpha1.GroupVersion.WithKind("CodaVolume"), meta.RESTScopeNamespace)
	objects, err := cache.New(kubernetes, cache.Options{
		Scheme:           scheme,
		Mapper:           mapper,
		DefaultTransform: cache.TransformStripManagedFields(),
	})
	if err != nil {
		return nil, err
	}

	a := &Agent{cache: objects, changed: make(chan struct{}, 1), log: log}
	for _, kind := range []client.Object{&v1alpha1.VolumeStorageGroup{}, &v1alpha1.CodaVolume{}} {
		informer, err := objects.GetInformer(ctx, kind, cache.BlockUntilSynced(false))
		if err != nil {
			return nil, err
		}
		_, err = informer.AddEventHandler(toolscache.ResourceEventHandlerFuncs{
			AddFunc:    func(any) { a.wake() },
			UpdateFunc: func(any, any) { a.wake() },
			DeleteFunc: func(any) { a.wake() },
		})
		if err != nil {
			return nil, err
		}
	}
	return a, nil
}

func (a *Agent) wake() {
	select {
	case a.changed <- struct{}{}:
	default:
	}
}

// Run calls update with all the cluster's volumes whenever they may have changed,
// and again after a while if it fails, until ctx ends. The first call waits for
// a full answer from the API server, so an outage never looks like an empty cluster.
func (a *Agent) Run(ctx context.Context, update func(catalog.Volumes) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return a.cache.Start(ctx) })
	if a.cache.WaitForCacheSync(ctx) {
		a.follow(ctx, update)
	}
	return group.Wait()
}

func (a *Agent) follow(ctx context.Context, update func(catalog.Volumes) error) {
	for {
		var retry <-chan time.Time
		volumes, err := a.volumes(ctx)
		if err == nil {
			err = update(volumes)
		}
		if err != nil && ctx.Err() == nil {
			a.log.Error("Cannot update the catalog; will try again", "error", err)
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

// volumes lists those that exist at Vice, Ready or not: a node that has one in
// its cache does not need the servers.
func (a *Agent) volumes(ctx context.Context) (catalog.Volumes, error) {
	var groups v1alpha1.VolumeStorageGroupList
	if err := a.cache.List(ctx, &groups); err != nil {
		return nil, err
	}
	servers := make(map[string][]string)
	for _, group := range groups.Items {
		servers[group.Name] = group.Status.Servers
	}

	var list v1alpha1.CodaVolumeList
	if err := a.cache.List(ctx, &list); err != nil {
		return nil, err
	}
	volumes := make(catalog.Volumes)
	for _, item := range list.Items {
		volume := catalog.Volume{Name: item.Status.VolumeName, Servers: servers[item.Spec.VolumeStorageGroup]}
		if volume.Name != "" && len(volume.Servers) > 0 && item.DeletionTimestamp.IsZero() {
			volumes[item.Namespace+"/"+item.Name] = volume
		}
	}
	return volumes, nil
}
