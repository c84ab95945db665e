// Package kubetest gives a package's tests one real API server, with the CRDs and
// the RBAC rules of config/ installed. It runs no controllers and no pods.
package kubetest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	k8sruntime "k8s.io/apimachinery/pkg/runtime"
	clientscheme "k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// Namespace is where config/ installs KubeCoda. It enforces the restricted Pod
// Security Standard here.
const Namespace = "kubecoda-system"

// Cluster is an administrator's client of the API server.
type Cluster struct {
	client.Client

	config *rest.Config
}

var (
	environment *envtest.Environment
	shared      = sync.OnceValues(start)
)

// Main runs the tests, and stops the API server if one of them started it.
func Main(m *testing.M) int {
	code := m.Run()
	if environment != nil {
		if err := environment.Stop(); err != nil {
			fmt.Fprintln(os.Stderr, "stop the API server:", err)
			return 1
		}
	}
	return code
}

// Get returns the package's cluster. TestMain must call Main.
func Get(t *testing.T) *Cluster {
	t.Helper()
	if os.Getenv("KUBEBUILDER_ASSETS") == "" {
		Unavailable(t, "needs KUBEBUILDER_ASSETS to hold etcd and kube-apiserver; run make envtest, then make test")
	}
	cluster, err := shared()
	if err != nil {
		t.Fatal("start the API server:", err)
	}
	return cluster
}

// Unavailable skips a test that cannot run on this machine, or fails it in CI.
func Unavailable(t *testing.T, reason string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}

// As returns a configuration with only the rights of a service account in Namespace.
func (c *Cluster) As(account string) *rest.Config {
	config := rest.CopyConfig(c.config)
	config.Impersonate.UserName = "system:serviceaccount:" + Namespace + ":" + account
	return config
}

// WithToken returns a configuration with only a token to show.
func (c *Cluster) WithToken(token string) *rest.Config {
	config := rest.AnonymousClientConfig(c.config)
	config.BearerToken = token
	return config
}

// Eventually waits until check returns nil.
func Eventually(t *testing.T, check func() error) {
	t.Helper()
	deadline, pause := time.Now().Add(time.Minute), 10*time.Millisecond
	for err := check(); err != nil; err = check() {
		if time.Now().After(deadline) {
			t.Fatal("still, after a minute:", err)
		}
		time.Sleep(pause)
		pause = min(pause*3/2, 150*time.Millisecond) // Asking takes the processor from what is awaited.
	}
}

// Path returns the place of a file of the repository.
func Path(name string) string {
	// A test runs in its package's directory, somewhere below go.mod.
	dir, _ := os.Getwd()
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
	}
	return filepath.Join(dir, name)
}

func start() (*Cluster, error) {
	log.SetLogger(logr.Discard())
	environment = &envtest.Environment{
		CRDDirectoryPaths:        []string{Path("config/crd/bases")},
		ErrorIfCRDPathMissing:    true,
		UseExistingCluster:       new(false),
		ControlPlaneStartTimeout: 2 * time.Minute,
		ControlPlaneStopTimeout:  time.Minute,
	}
	// Services get loopback addresses, so a test can listen on a ClusterIP.
	environment.ControlPlane.GetAPIServer().Configure().Set("service-cluster-ip-range", "127.72.0.0/16")
	config, err := environment.Start()
	if err != nil {
		return nil, err
	}

	scheme := k8sruntime.NewScheme()
	if err := errors.Join(clientscheme.AddToScheme(scheme), v1alpha1.AddToScheme(scheme)); err != nil {
		return nil, err
	}
	admin, err := client.New(config, client.Options{Scheme: scheme})
	if err != nil {
		return nil, err
	}
	return &Cluster{Client: admin, config: config}, installRBAC(context.Background(), admin)
}

func installRBAC(ctx context.Context, admin client.Client) error {
	err := admin.Create(ctx, &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{
		Name:   Namespace,
		Labels: map[string]string{"pod-security.kubernetes.io/enforce": "restricted"},
	}})
	if err != nil {
		return err
	}
	files, err := filepath.Glob(Path("config/rbac/*_*.yaml"))
	if err != nil {
		return err
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			return err
		}
		objects, err := Decode(text)
		if err != nil {
			return fmt.Errorf("%s: %w", file, err)
		}
		for _, object := range objects {
			if err := admin.Create(ctx, object); err != nil {
				return fmt.Errorf("%s: %w", file, err)
			}
		}
	}
	return nil
}
