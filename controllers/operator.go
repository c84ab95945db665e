package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/go-logr/logr"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/config"
	"sigs.k8s.io/controller-runtime/pkg/healthz"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	metricsserver "sigs.k8s.io/controller-runtime/pkg/metrics/server"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers/internal/workload"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

// operatorName names the lease, the owner of applied fields and the source of Events.
const operatorName = "kubecoda-operator"

// DefaultPollInterval is the PollInterval of a Config that has none.
const DefaultPollInterval = 10 * time.Second

// Config configures the operator.
type Config struct {
	// Kubernetes reaches the API server.
	Kubernetes *rest.Config
	// Namespace holds the Vice servers and the leader's lease.
	Namespace string
	// Image holds /usr/local/bin/coda, and runs Vice.
	Image string
	// ImagePullPolicy is Image's pull policy; IfNotPresent if empty.
	ImagePullPolicy string
	// ImagePullSecrets name Secrets in Namespace.
	ImagePullSecrets []string
	// Insecure must be set: the servers that the operator runs speak plaintext.
	Insecure bool
	// ProbeAddress serves /healthz and /readyz; nothing does if it is empty.
	ProbeAddress string
	// PollInterval is how often Vice is asked about each group and volume.
	PollInterval time.Duration
	// Logger is slog's default if nil.
	Logger *slog.Logger
}

// Run reconciles, while this process is the leader, until ctx ends. It fails if
// it loses the lead, and the process must then exit.
func Run(ctx context.Context, cfg Config) error {
	servers, err := cfg.builder()
	if err != nil {
		return err
	}
	mgr, err := newManager(cfg)
	if err != nil {
		return fmt.Errorf("start the operator: %w", err)
	}
	if err := indexVolumesByGroup(ctx, mgr); err != nil {
		return fmt.Errorf("look up CodaVolumes (are the CRDs installed?): %w", err)
	}

	api := apiClient{
		Client: client.WithFieldOwner(mgr.GetClient(), operatorName),
		events: mgr.GetEventRecorder(operatorName),
	}
	vice := viceDialer{rpc.Security{Insecure: cfg.Insecure}}
	poll := cmp.Or(cfg.PollInterval, DefaultPollInterval)
	groups := &groupReconciler{api: api, live: mgr.GetAPIReader(), applier: &applier{api: api}, vice: vice, servers: servers, poll: poll}
	volumes := &volumeReconciler{api: api, vice: vice, poll: poll}
	err = errors.Join(
		groups.register(mgr),
		volumes.register(mgr),
		mgr.AddHealthzCheck("ping", healthz.Ping),
		mgr.AddReadyzCheck("cache", cacheIsFilled(mgr.GetCache())),
	)
	if err != nil {
		return fmt.Errorf("start the operator: %w", err)
	}
	return mgr.Start(ctx)
}

// builder checks cfg, and returns the part of it that shapes the servers.
func (cfg Config) builder() (workload.Builder, error) {
	b := workload.Builder{
		Namespace:   cfg.Namespace,
		Image:       cfg.Image,
		PullPolicy:  cmp.Or(corev1.PullPolicy(cfg.ImagePullPolicy), corev1.PullIfNotPresent),
		PullSecrets: cfg.ImagePullSecrets,
	}
	switch {
	case !cfg.Insecure:
		return b, errors.New("the operator runs Vice without TLS; allow that with --insecure")
	case b.Namespace == "":
		return b, errors.New("the operator needs a namespace to run Vice in")
	case b.Image == "":
		return b, errors.New("the operator needs an image to run Vice from")
	case b.PullPolicy != corev1.PullIfNotPresent && b.PullPolicy != corev1.PullAlways && b.PullPolicy != corev1.PullNever:
		return b, fmt.Errorf("image pull policy %q is none of IfNotPresent, Always and Never", b.PullPolicy)
	case cfg.PollInterval < 0:
		return b, fmt.Errorf("poll interval %v is negative", cfg.PollInterval)
	}
	return b, nil
}

func newManager(cfg Config) (manager.Manager, error) {
	scheme := runtime.NewScheme()
	err := errors.Join(corev1.AddToScheme(scheme), appsv1.AddToScheme(scheme), policyv1.AddToScheme(scheme), v1alpha1.AddToScheme(scheme))
	if err != nil {
		return nil, err
	}
	ownNamespace := cache.ByObject{Namespaces: map[string]cache.Config{cfg.Namespace: {}}}
	return manager.New(cfg.Kubernetes, manager.Options{
		Scheme: scheme,
		Logger: logr.FromSlogHandler(cmp.Or(cfg.Logger, slog.Default()).Handler()),
		Cache: cache.Options{ByObject: map[client.Object]cache.ByObject{
			&appsv1.StatefulSet{}:           ownNamespace,
			&corev1.Service{}:               ownNamespace,
			&policyv1.PodDisruptionBudget{}: ownNamespace,
		}},
		// Names are otherwise unique to the process, and Run could be called only once.
		Controller:                    config.Controller{SkipNameValidation: new(true)},
		Metrics:                       metricsserver.Options{BindAddress: "0"},
		HealthProbeBindAddress:        cfg.ProbeAddress,
		LeaderElection:                true,
		LeaderElectionID:              operatorName,
		LeaderElectionNamespace:       cfg.Namespace,
		LeaderElectionReleaseOnCancel: true,
	})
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
