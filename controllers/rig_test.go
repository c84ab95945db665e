package controllers_test

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	eventsv1 "k8s.io/api/events/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/rand"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

func TestMain(m *testing.M) { os.Exit(kubetest.Main(m)) }

// rig is one test's share of an operator, which has only the rights that config/ gives it.
// Tests share the API server, so the names of a rig's objects hold its id.
type rig struct {
	*kubetest.Cluster

	t  *testing.T
	id string
	// writes counts the operator's requests to change the rig's objects.
	writes atomic.Int64
	// passes counts the operator's passes over the rig's group.
	passes atomic.Int64
	// stopOperator is set only by newRigWith.
	stopOperator func()
}

// newRig runs the test in parallel with the others that call it. They share an
// operator, since only one can lead.
func newRig(t *testing.T) *rig {
	t.Helper()
	r := register(t)
	t.Parallel()
	shared.Lock()
	defer shared.Unlock()
	if shared.users++; shared.users == 1 {
		shared.stop = runOperator(r.Cluster, asItIs)
	}
	t.Cleanup(func() {
		shared.Lock()
		defer shared.Unlock()
		if shared.users--; shared.users == 0 {
			r.must(shared.stop())
		}
	})
	return r
}

// newRigWith gives the test an operator of its own, and runs it alone.
func newRigWith(t *testing.T, adjust func(*controllers.Config)) *rig {
	t.Helper()
	r := register(t)
	r.stopOperator = r.startOperator(adjust)
	return r
}

func asItIs(*controllers.Config) {}

var (
	// rigs holds every rig, as a key.
	rigs sync.Map
	// shared is the operator of the parallel tests.
	shared struct {
		sync.Mutex
		users int
		stop  func() error
	}
)

func register(t *testing.T) *rig {
	t.Helper()
	r := &rig{Cluster: kubetest.Get(t), t: t, id: "t" + rand.String(8)}
	rigs.Store(r, nil)
	t.Cleanup(func() { rigs.Delete(r) })
	return r
}

func (r *rig) startOperator(adjust func(*controllers.Config)) (stop func()) {
	end := runOperator(r.Cluster, adjust)
	stop = sync.OnceFunc(func() {
		if err := end(); err != nil {
			r.t.Error("the operator:", err)
		}
	})
	r.t.Cleanup(stop)
	return stop
}

func runOperator(cluster *kubetest.Cluster, adjust func(*controllers.Config)) (stop func() error) {
	cfg := controllers.Config{
		Kubernetes:   cluster.As("kubecoda-operator"),
		Namespace:    kubetest.Namespace,
		Image:        "kubecoda:test",
		PollInterval: 100 * time.Millisecond,
		Logger:       slog.New(slog.DiscardHandler),
	}
	cfg.Kubernetes.Wrap(func(next http.RoundTripper) http.RoundTripper { return requestCounter{next} })
	adjust(&cfg)

	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- controllers.Run(ctx, cfg) }()
	return func() error {
		cancel()
		return <-done
	}
}

type requestCounter struct{ next http.RoundTripper }

func (c requestCounter) RoundTrip(req *http.Request) (*http.Response, error) {
	for key := range rigs.Range {
		r, _ := key.(*rig)
		if req.Method != http.MethodGet && strings.Contains(req.URL.Path, r.id) {
			r.writes.Add(1)
		}
		if strings.HasSuffix(req.URL.Path, "/pods") && strings.Contains(req.URL.RawQuery, r.id) {
			r.passes.Add(1)
		}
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
			obj.SetManagedFields(nil)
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
		case *v1alpha1.HoardProfile:
			conditions, observed = obj.Status.Conditions, obj.Status.ObservedGeneration
		case *v1alpha1.CodaNode:
			conditions, observed = obj.Status.Conditions, obj.Generation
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

// awaitPasses gives the operator several whole passes in which to do something wrong.
func (r *rig) awaitPasses() {
	r.t.Helper()
	want := r.passes.Load() + 6
	kubetest.Eventually(r.t, func() error {
		if left := want - r.passes.Load(); left > 0 {
			return fmt.Errorf("the operator has %d passes to go", left)
		}
		return nil
	})
}

// awaitRest waits until the group is as its spec says, and healthy.
func (r *rig) awaitRest(group *v1alpha1.VolumeStorageGroup) {
	r.t.Helper()
	r.await(group, func() bool {
		status := group.Status
		return status.ObservedGeneration == group.Generation && status.ReadyReplicas == group.Spec.Replicas &&
			meta.IsStatusConditionTrue(status.Conditions, v1alpha1.ConditionReady) &&
			meta.IsStatusConditionFalse(status.Conditions, v1alpha1.ConditionDegraded) &&
			meta.IsStatusConditionFalse(status.Conditions, v1alpha1.ConditionProgressing)
	})
}

// awaitMessage waits until the group has a condition with the reason, whose message has the text.
func (r *rig) awaitMessage(group *v1alpha1.VolumeStorageGroup, reason, text string) {
	r.t.Helper()
	r.await(group, func() bool {
		return slices.ContainsFunc(group.Status.Conditions, func(c metav1.Condition) bool {
			return c.Reason == reason && strings.Contains(c.Message, text)
		})
	})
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
		r.must(r.List(r.t.Context(), &events, client.MatchingFields{"regarding.uid": string(obj.GetUID())}))
		for _, found = range events.Items {
			if found.Reason == reason {
				return nil
			}
		}
		return fmt.Errorf("%s has no Event %s", obj.GetName(), reason)
	})
	return found
}

func (r *rig) wantMessage(got metav1.Condition, text string) {
	r.t.Helper()
	if !strings.Contains(got.Message, text) {
		r.t.Errorf("the message %q lacks %q", got.Message, text)
	}
}

func (r *rig) patch(obj client.Object, json string) {
	r.t.Helper()
	r.must(r.Patch(r.t.Context(), obj, client.RawPatch(types.MergePatchType, []byte(json))))
}

// child identifies one of the objects that run the rig's group.
func (r *rig) child(suffix string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: kubetest.Namespace, Name: r.id + suffix}
}

// member returns the name of a member of the rig's group.
func (r *rig) member(ordinal int) string { return r.id + "-vice-" + strconv.Itoa(ordinal) }

func (r *rig) createGroup(spec v1alpha1.VolumeStorageGroupSpec) *v1alpha1.VolumeStorageGroup {
	r.t.Helper()
	group := &v1alpha1.VolumeStorageGroup{ObjectMeta: metav1.ObjectMeta{Name: r.id}, Spec: spec}
	r.create(group)
	return group
}

func (r *rig) createVolume(name string, spec v1alpha1.CodaVolumeSpec) *v1alpha1.CodaVolume {
	r.t.Helper()
	return r.createVolumeIn("default", name, spec)
}

func (r *rig) createVolumeIn(namespace, name string, spec v1alpha1.CodaVolumeSpec) *v1alpha1.CodaVolume {
	r.t.Helper()
	spec.VolumeStorageGroup = cmp.Or(spec.VolumeStorageGroup, r.id)
	volume := &v1alpha1.CodaVolume{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: r.id + "-" + name}, Spec: spec}
	r.create(volume)
	return volume
}

// create makes an object that no later test's operator will spend time on.
func (r *rig) create(obj client.Object) {
	r.t.Helper()
	r.must(r.Create(r.t.Context(), obj))
	r.t.Cleanup(func() {
		ctx := context.Background()
		r.must(client.IgnoreNotFound(r.Delete(ctx, obj, client.GracePeriodSeconds(0))))
		r.must(client.IgnoreNotFound(r.Patch(ctx, obj, client.RawPatch(types.MergePatchType, []byte(`{"metadata":{"finalizers":null}}`)))))
	})
}

// servingGroup returns a group at rest, and its pods.
func (r *rig) servingGroup(replicas int32) (*v1alpha1.VolumeStorageGroup, *pods) {
	r.t.Helper()
	group := r.createGroup(v1alpha1.VolumeStorageGroupSpec{Replicas: replicas})
	running := r.runPods()
	r.awaitRest(group)
	return group, running
}

// secret returns the files that one of the Secrets of the rig's group has now.
func (r *rig) secret(suffix string) (pki.Files, error) {
	secret := &corev1.Secret{ObjectMeta: r.child(suffix)}
	err := r.Get(context.Background(), client.ObjectKeyFromObject(secret), secret)
	return pki.FromData(secret.Data), err
}

// admin is the security of an administrator of the rig's group.
func (r *rig) admin() rpc.Security {
	return rpc.Security{Keyring: pki.NewKeyring(func() (pki.Files, error) { return r.secret("-admin") })}
}

// dial returns an administrator's client of any of servers.
func (r *rig) dial(servers ...string) *rpc.Client {
	r.t.Helper()
	return r.dialWith(r.admin(), servers...)
}

func (r *rig) dialWith(security rpc.Security, servers ...string) (vice *rpc.Client) {
	r.t.Helper()
	kubetest.Eventually(r.t, func() (err error) {
		vice, err = rpc.Dial(r.t.Context(), servers, security)
		return err
	})
	r.t.Cleanup(func() { r.must(vice.Close()) })
	return vice
}

// wantOnEveryMember checks that each member has the volume on its own disk.
func (r *rig) wantOnEveryMember(group *v1alpha1.VolumeStorageGroup, volume *v1alpha1.CodaVolume) {
	r.t.Helper()
	for _, member := range group.Status.Members {
		vice := r.dial(member.Address)
		kubetest.Eventually(r.t, func() error {
			_, err := vice.Volume(r.t.Context(), volume.Status.VolumeName)
			return err
		})
	}
}

func (r *rig) readyVolume(name string) *v1alpha1.CodaVolume {
	r.t.Helper()
	volume := r.createVolume(name, v1alpha1.CodaVolumeSpec{})
	r.awaitReason(volume, v1alpha1.ReasonAvailable)
	return volume
}
