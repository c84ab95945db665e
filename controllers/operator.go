package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/go-logr/logr"
	admissionv1 "k8s.io/api/admissionregistration/v1"
	appsv1 "k8s.io/api/apps/v1"
	certificatesv1 "k8s.io/api/certificates/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/config"
	"sigs.k8s.io/controller-runtime/pkg/healthz"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	metricsserver "sigs.k8s.io/controller-runtime/pkg/metrics/server"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers/internal/workload"
	"github.com/kubecoda/kubecoda/internal/pki"
)

// operatorName names the lease, the owner of applied fields and the source of Events.
const operatorName = "kubecoda-operator"

// The defaults of Config.
const (
	DefaultPollInterval = 10 * time.Second
	DefaultSiteLabel    = corev1.LabelTopologyZone
)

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
	// Insecure runs the servers in plaintext, with nobody authenticated.
	Insecure bool
	// CALifetime is that of the CAs that the operator makes, and CertificateLifetime
	// that of what it signs; ten years and one if zero. Each is renewed after two thirds.
	CALifetime, CertificateLifetime time.Duration
	// SiteLabel has the same value on the Nodes that are to fetch from each other.
	SiteLabel string
	// ProbeAddress serves /healthz and /readyz; nothing does if it is empty.
	ProbeAddress string
	// MetricsAddress does so for /metrics.
	MetricsAddress string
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
	siteLabel := cmp.Or(cfg.SiteLabel, DefaultSiteLabel)
	if err := index(ctx, mgr.GetFieldIndexer(), siteLabel); err != nil {
		return err
	}

	api := apiClient{
		Client: client.WithFieldOwner(mgr.GetClient(), operatorName),
		events: mgr.GetEventRecorder(operatorName),
	}
	live, vice, metrics := mgr.GetAPIReader(), viceDialer{api, servers}, newFleetMetrics(api)
	poll := cmp.Or(cfg.PollInterval, DefaultPollInterval)
	lives := lifetimes{cmp.Or(cfg.CALifetime, pki.AuthorityLifetime), cmp.Or(cfg.CertificateLifetime, pki.CertificateLifetime)}
	forwards := &portForwards{api: api, servers: servers}
	err = errors.Join(
		(&groupReconciler{api: api, live: live, applier: &applier{api: api}, vice: vice, servers: servers, lifetimes: lives, poll: poll}).register(mgr),
		(&volumeReconciler{api: api, vice: vice, namespace: cfg.Namespace, poll: poll, usage: newUsageThrottle(poll)}).register(mgr),
		(&profileReconciler{api: api, poll: poll, written: make(map[client.ObjectKey]time.Time)}).register(mgr),
		(&hoardLabeler{api: api}).register(mgr),
		(&nodeReconciler{api: api, live: live, namespace: cfg.Namespace, siteLabel: siteLabel, poll: poll}).register(mgr),
		(&signer{api: api, live: live, servers: servers, lifetime: lives.certificate, poll: poll, metrics: metrics}).register(mgr),
		(&evictionWarner{api: api, poll: poll}).register(mgr),
		(&accessGranter{api: api, live: live, servers: servers, forwards: forwards}).register(mgr),
		forwards.register(mgr),
		mgr.Add(metrics),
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
		Insecure:    cfg.Insecure,
	}
	switch {
	case b.Namespace == "":
		return b, errors.New("the operator needs a namespace to run Vice in")
	case b.Image == "":
		return b, errors.New("the operator needs an image to run Vice from")
	case b.PullPolicy != corev1.PullIfNotPresent && b.PullPolicy != corev1.PullAlways && b.PullPolicy != corev1.PullNever:
		return b, fmt.Errorf("image pull policy %q is none of IfNotPresent, Always and Never", b.PullPolicy)
	case cfg.PollInterval < 0:
		return b, fmt.Errorf("poll interval %v is negative", cfg.PollInterval)
	case cfg.CALifetime < 0 || cfg.CertificateLifetime < 0:
		return b, errors.New("a lifetime cannot be negative")
	case cfg.SiteLabel != "" && len(validation.IsQualifiedName(cfg.SiteLabel)) > 0:
		return b, fmt.Errorf("the site label %q is not the key of a label", cfg.SiteLabel)
	}
	return b, nil
}

func newManager(cfg Config) (manager.Manager, error) {
	scheme := runtime.NewScheme()
	err := errors.Join(corev1.AddToScheme(scheme), appsv1.AddToScheme(scheme), policyv1.AddToScheme(scheme),
		certificatesv1.AddToScheme(scheme), storagev1.AddToScheme(scheme), rbacv1.AddToScheme(scheme), admissionv1.AddToScheme(scheme),
		v1alpha1.AddToScheme(scheme))
	if err != nil {
		return nil, err
	}
	return manager.New(cfg.Kubernetes, manager.Options{
		Scheme: scheme,
		Logger: logr.FromSlogHandler(cmp.Or(cfg.Logger, slog.Default()).Handler()),
		Cache:  cacheOptions(cfg.Namespace),
		// Names are otherwise unique to the process, and Run could be called only once.
		Controller:                    config.Controller{SkipNameValidation: new(true)},
		Metrics:                       metricsserver.Options{BindAddress: cmp.Or(cfg.MetricsAddress, "0")},
		HealthProbeBindAddress:        cfg.ProbeAddress,
		LeaderElection:                true,
		LeaderElectionID:              operatorName,
		LeaderElectionNamespace:       cfg.Namespace,
		LeaderElectionReleaseOnCancel: true,
	})
}
