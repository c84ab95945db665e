package controllers_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	eventsv1 "k8s.io/api/events/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/rand"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/vice"
)

func TestMain(m *testing.M) { os.Exit(kubetest.Main(m)) }

// rig is one test's operator, which has only the rights that config/ gives it.
// Tests share the API server, so the names of a rig's objects hold its id.
type rig struct {
	*kubetest.Cluster

	t  *testing.T
	id string
	// writes counts the operator's requests to change the rig's objects.
	writes       atomic.Int64
	stopOperator func()
}

func newRig(t *testing.T) *rig {
	t.Helper()
	r := &rig{Cluster: kubetest.Get(t), t: t, id: "t" + rand.String(8)}
	r.stopOperator = r.startOperator(func(*controllers.Config) {})
	return r
}

func (r *rig) startOperator(adjust func(*controllers.Config)) (stop func()) {
	cfg := controllers.Config{
		Kubernetes:   r.As("kubecoda-operator"),
		Namespace:    kubetest.Namespace,
		Image:        "kubecoda:test",
		Insecure:     true,
		PollInterval: 100 * time.Millisecond,
		Logger:       slog.New(slog.DiscardHandler),
	}
	cfg.Kubernetes.Wrap(func(next http.RoundTripper) http.RoundTripper { return writeCounter{r, next} })
	adjust(&cfg)

	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- controllers.Run(ctx, cfg) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			r.t.Error("the operator:", err)
		}
	})
	r.t.Cleanup(stop)
	return stop
}

type writeCounter struct {
	rig  *rig
	next http.RoundTripper
}

func (c writeCounter) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.Method != http.MethodGet && strings.Contains(req.URL.Path, c.rig.id) {
		c.rig.writes.Add(1)
	}
	return c.next.RoundTrip(req)
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// await refreshes obj until it exists and ok holds.
func (r *rig) await(obj client.Object, ok func() bool) {
	r.t.Helper()
	kubetest.Eventually(r.t, func() error {
		err := r.Get(r.t.Context(), client.ObjectKeyFromObject(obj), obj)
		if err == nil && !ok() {
			err = fmt.Errorf("%+v", obj)
		}
		return err
	})
}

func exists() bool { return true }

// awaitReason waits until obj's current generation has a condition with the reason.
func (r *rig) awaitReason(obj client.Object, reason string) (found metav1.Condition) {
	r.t.Helper()
	r.await(obj, func() bool {
		var conditions []metav1.Condition
		var observed int64
		switch obj := obj.(type) {
		case *v1alpha1.CodaVolume:
			conditions, observed = obj.Status.Conditions, obj.Status.ObservedGeneration
		case *v1alpha1.VolumeStorageGroup:
			conditions, observed = obj.Status.Conditions, obj.Status.ObservedGeneration
		}
		for _, found = range conditions {
			if found.Reason == reason {
				return observed == obj.GetGeneration() && found.ObservedGeneration == observed
			}
		}
		return false
	})
	return found
}

func (r *rig) awaitGone(obj client.Object) {
	r.t.Helper()
	kubetest.Eventually(r.t, func() error {
		if err := r.Get(r.t.Context(), client.ObjectKeyFromObject(obj), obj); !apierrors.IsNotFound(err) {
			return fmt.Errorf("%+v is not gone (%w)", obj, err)
		}
		return nil
	})
}

func (r *rig) awaitEvent(obj client.Object, reason string) (found eventsv1.Event) {
	r.t.Helper()
	kubetest.Eventually(r.t, func() error {
		var events eventsv1.EventList
		r.must(r.List(r.t.Context(), &events))
		for _, found = range events.Items {
			if found.Regarding.UID == obj.GetUID() && found.Reason == reason {
				return nil
			}
		}
		return fmt.Errorf("%s has no Event %s", obj.GetName(), reason)
	})
	return found
}

func (r *rig) patch(obj client.Object, json string) {
	r.t.Helper()
	r.must(r.Patch(r.t.Context(), obj, client.RawPatch(types.MergePatchType, []byte(json))))
}

// child identifies one of the objects that run the rig's group.
func (r *rig) child(suffix string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: kubetest.Namespace, Name: r.id + suffix}
}

func (r *rig) createGroup(spec v1alpha1.VolumeStorageGroupSpec) *v1alpha1.VolumeStorageGroup {
	r.t.Helper()
	group := &v1alpha1.VolumeStorageGroup{ObjectMeta: metav1.ObjectMeta{Name: r.id}, Spec: spec}
	r.create(group)
	return group
}

func (r *rig) createVolume(name string, spec v1alpha1.CodaVolumeSpec) *v1alpha1.CodaVolume {
	r.t.Helper()
	spec.VolumeStorageGroup = r.id
	volume := &v1alpha1.CodaVolume{ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: r.id + "-" + name}, Spec: spec}
	r.create(volume)
	return volume
}

// create makes an object that no later test's operator will spend time on.
func (r *rig) create(obj client.Object) {
	r.t.Helper()
	r.must(r.Create(r.t.Context(), obj))
	r.t.Cleanup(func() {
		ctx := context.Background()
		r.must(client.IgnoreNotFound(r.Delete(ctx, obj)))
		r.must(client.IgnoreNotFound(r.Patch(ctx, obj, client.RawPatch(types.MergePatchType, []byte(`{"metadata":{"finalizers":null}}`)))))
	})
}

// setReadyReplicas plays the StatefulSet controller.
func (r *rig) setReadyReplicas(n int) {
	r.t.Helper()
	set := &appsv1.StatefulSet{ObjectMeta: r.child("-vice")}
	r.await(set, exists)
	status := fmt.Appendf(nil, `{"status":{"replicas":1,"readyReplicas":%d}}`, n)
	r.must(r.Status().Patch(r.t.Context(), set, client.RawPatch(types.MergePatchType, status)))
}

// server is a real Vice at its group's ClusterIP, and a client of it.
type server struct {
	*rpc.Client

	dataDir string
	stop    func()
}

// serve plays the group's pod.
func (r *rig) serve(group *v1alpha1.VolumeStorageGroup, dataDir string) *server {
	r.t.Helper()
	r.await(group, func() bool { return len(group.Status.Servers) > 0 })
	v, err := vice.Start(vice.Config{DataDir: dataDir, Listen: group.Status.Servers[0], Insecure: true, Logger: slog.New(slog.DiscardHandler)})
	r.must(err)
	stop := sync.OnceFunc(func() { r.must(v.Close()) })
	r.t.Cleanup(stop)
	admin, err := rpc.Dial(r.t.Context(), group.Status.Servers, rpc.Security{Insecure: true})
	r.must(err)
	r.t.Cleanup(func() { r.must(admin.Close()) })

	r.setReadyReplicas(1)
	r.await(group, func() bool { return meta.IsStatusConditionTrue(group.Status.Conditions, v1alpha1.ConditionReady) })
	return &server{Client: admin, dataDir: dataDir, stop: stop}
}

func (r *rig) servingGroup() (*v1alpha1.VolumeStorageGroup, *server) {
	r.t.Helper()
	group := r.createGroup(v1alpha1.VolumeStorageGroupSpec{})
	return group, r.serve(group, r.t.TempDir())
}

func (r *rig) readyVolume(name string) *v1alpha1.CodaVolume {
	r.t.Helper()
	volume := r.createVolume(name, v1alpha1.CodaVolumeSpec{})
	r.awaitReason(volume, v1alpha1.ReasonAvailable)
	return volume
}
