// Package rollout runs the DaemonSets of the chart, and tells Helm when they are up to date.
//
// Helm, Flux and Argo CD wait for a DaemonSet until every node has a new pod, so one node that is
// offline would fail each upgrade. The chart therefore has PodTemplates instead, and a Deployment
// that runs this package. It keeps a DaemonSet for each template, and is ready once all the nodes
// that are online are up to date. Deleting a template deletes its DaemonSet.
package rollout

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/go-logr/logr"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	metricsserver "sigs.k8s.io/controller-runtime/pkg/metrics/server"

	"github.com/kubecoda/kubecoda/internal/probe"
)

// The names of the templates, and of their DaemonSets.
const (
	PluginName = "kubecoda-node"
	KeeperName = "kubecoda-keeper"
)

// passInterval is the time between passes. One that has nothing to write reads only the cache.
const passInterval = time.Second

// Config configures Run.
type Config struct {
	// Kubernetes reaches the API server.
	Kubernetes *rest.Config
	// Namespace holds the templates.
	Namespace string
	// ProbeAddress serves /healthz and /readyz; nothing does if it is empty.
	ProbeAddress string
	// Logger is slog's default if nil.
	Logger *slog.Logger
}

type rollout struct {
	api       client.Client
	namespace string
	log       *slog.Logger
	// obstacle is what the last pass has left to wait for.
	obstacle atomic.Pointer[string]
}

// Run keeps the DaemonSets as their templates say until ctx ends. Several may run at once.
func Run(ctx context.Context, cfg Config) error {
	if cfg.Namespace == "" {
		return errors.New("the rollout needs a namespace")
	}
	log := cmp.Or(cfg.Logger, slog.Default())
	mgr, err := manager.New(cfg.Kubernetes, manager.Options{
		Logger: logr.FromSlogHandler(log.Handler()),
		Cache: cache.Options{
			DefaultNamespaces: map[string]cache.Config{cfg.Namespace: {}},
			DefaultTransform:  cache.TransformStripManagedFields(),
			ByObject:          map[client.Object]cache.ByObject{&corev1.Node{}: {Transform: trimNode}},
		},
		Client:  client.Options{Cache: &client.CacheOptions{Unstructured: true}},
		Metrics: metricsserver.Options{BindAddress: "0"},
	})
	if err != nil {
		return fmt.Errorf("start the rollout: %w", err)
	}
	r := &rollout{api: mgr.GetClient(), namespace: cfg.Namespace, log: log}
	r.obstacle.Store(new("the API server has not answered yet"))
	if err := mgr.Add(r); err != nil {
		return err
	}
	// The manager's own probes would log each failure, and bury its cause.
	stopProbes, err := probe.Start(ctx, cfg.ProbeAddress, r.checkComplete, func(context.Context) error { return nil }, slog.New(slog.DiscardHandler))
	if err != nil {
		return err
	}
	defer stopProbes()
	return mgr.Start(ctx)
}

func trimNode(object any) (any, error) {
	if node, isNode := object.(*corev1.Node); isNode {
		identity := metav1.ObjectMeta{Name: node.Name, UID: node.UID, ResourceVersion: node.ResourceVersion}
		return &corev1.Node{ObjectMeta: identity, Status: corev1.NodeStatus{Conditions: node.Status.Conditions}}, nil
	}
	return object, nil
}

func (r *rollout) checkComplete(context.Context) error {
	if obstacle := *r.obstacle.Load(); obstacle != "" {
		return errors.New(obstacle)
	}
	return nil
}

// Start implements manager.Runnable.
func (r *rollout) Start(ctx context.Context) error {
	wait.UntilWithContext(ctx, func(ctx context.Context) {
		obstacle, err := r.pass(ctx)
		if err != nil {
			obstacle = err.Error()
		}
		switch last := r.obstacle.Swap(&obstacle); obstacle {
		case *last:
		case "":
			r.log.Info("Every node that is online is up to date")
		default:
			r.log.Info("Waiting", "cause", obstacle)
		}
	}, passInterval)
	return nil
}

func (r *rollout) pass(ctx context.Context) (obstacle string, err error) {
	pluginSet, pluginErr := r.apply(ctx, PluginName)
	keeperSet, keeperErr := r.apply(ctx, KeeperName)
	var (
		pods  corev1.PodList
		nodes corev1.NodeList
	)
	err = errors.Join(pluginErr, keeperErr, r.api.List(ctx, &pods, client.UnsafeDisableDeepCopy), r.api.List(ctx, &nodes, client.UnsafeDisableDeepCopy))
	if err != nil {
		return "", err
	}
	plugins, keepers := newFleet(pluginSet, pods.Items, nodes.Items), newFleet(keeperSet, pods.Items, nodes.Items)
	for _, pod := range uselessKeepers(keepers, plugins) {
		r.log.Info("Replacing a keeper", "pod", pod.Name)
		if err := r.api.Delete(ctx, pod.DeepCopy(), client.Preconditions{UID: &pod.UID}); client.IgnoreNotFound(err) != nil {
			return "", err
		}
		obstacle = "a keeper is being replaced"
	}
	return cmp.Or(plugins.obstacle(), keepers.obstacle(), obstacle), nil
}

// apply makes or updates the DaemonSet of a template, and returns it.
func (r *rollout) apply(ctx context.Context, name string) (*appsv1.DaemonSet, error) {
	key, template := client.ObjectKey{Namespace: r.namespace, Name: name}, new(unstructured.Unstructured)
	template.SetGroupVersionKind(corev1.SchemeGroupVersion.WithKind("PodTemplate"))
	if err := r.api.Get(ctx, key, template); err != nil {
		return nil, err
	}
	if template.GetDeletionTimestamp() != nil {
		return nil, fmt.Errorf("PodTemplate %s is being deleted", name)
	}
	want, err := DaemonSet(template)
	if err != nil {
		return nil, err
	}
	set := new(appsv1.DaemonSet)
	switch err := r.api.Get(ctx, key, set); {
	case apierrors.IsNotFound(err):
		return want, r.api.Create(ctx, want)
	case err != nil || !update(set, want):
		return set, err
	}
	return set, r.api.Update(ctx, set)
}
