package csi_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers"
	"github.com/kubecoda/kubecoda/csi"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/vice"
)

// core is the controller, the operator and a group of one real Vice, each with only
// the rights that config/ gives it. Its test plays the sidecars, and must not run in
// parallel with tests that play the operator.
type core struct {
	csipb.ControllerClient

	t       *testing.T
	cluster *kubetest.Cluster
	socket  string
	group   string
	vice    *rpc.Client
}

func newCore(t *testing.T) *core {
	t.Helper()
	dir, err := os.MkdirTemp("", "csi") //nolint:usetesting // t.TempDir is too long for a socket.
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	c := &core{t: t, cluster: kubetest.Get(t), socket: filepath.Join(dir, "csi.sock"), group: "g" + rand.String(8)}
	c.background(func(ctx context.Context) error {
		return csi.RunController(ctx, csi.ControllerConfig{Kubernetes: c.cluster.As("kubecoda-controller"), Namespace: kubetest.Namespace, Socket: c.socket})
	})
	c.background(func(ctx context.Context) error {
		return controllers.Run(ctx, controllers.Config{
			Kubernetes: c.cluster.As("kubecoda-operator"), Namespace: kubetest.Namespace, Image: "kubecoda:test",
			Insecure: true, PollInterval: time.Second, Logger: quiet,
		})
	})
	c.startGroup()

	conn, err := grpc.NewClient("unix://"+c.socket, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
	must(t, err)
	t.Cleanup(func() { must(t, conn.Close()) })
	c.ControllerClient = csipb.NewControllerClient(conn)
	return c
}

func (c *core) background(run func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- run(ctx) }()
	c.t.Cleanup(func() {
		cancel()
		must(c.t, <-done)
	})
}

// startGroup runs the group's member at its Service's address, which is a loopback one.
func (c *core) startGroup() {
	t, member := c.t, c.group+"-vice-0"
	group := &v1alpha1.VolumeStorageGroup{ObjectMeta: metav1.ObjectMeta{Name: c.group}}
	must(t, c.cluster.Create(t.Context(), group))
	var service corev1.Service
	kubetest.Eventually(t, func() error {
		return c.cluster.Get(t.Context(), client.ObjectKey{Namespace: kubetest.Namespace, Name: member}, &service)
	})
	server, err := vice.Start(vice.Config{DataDir: t.TempDir(), Listen: service.Spec.ClusterIP + ":7243", ID: member, Join: true, Insecure: true, Logger: quiet})
	must(t, err)
	t.Cleanup(func() { must(t, server.Close()) })
	kubetest.Eventually(t, func() error {
		if err := c.cluster.Get(t.Context(), client.ObjectKeyFromObject(group), group); err != nil || meta.IsStatusConditionTrue(group.Status.Conditions, v1alpha1.ConditionReady) {
			return err
		}
		return errors.New("the group is not ready")
	})
	c.vice, err = rpc.Dial(t.Context(), []string{server.Addr()}, rpc.Security{Insecure: true})
	must(t, err)
	t.Cleanup(func() {
		must(t, c.vice.Close())
		c.removeGroup(group)
	})
}

// removeGroup leaves the API server as the test found it.
func (c *core) removeGroup(group *v1alpha1.VolumeStorageGroup) {
	ctx := context.Background()
	var volumes v1alpha1.CodaVolumeList
	must(c.t, c.cluster.List(ctx, &volumes))
	for _, volume := range volumes.Items {
		if volume.Spec.VolumeStorageGroup == c.group {
			force := client.RawPatch("application/merge-patch+json", []byte(`{"metadata":{"annotations":{"`+v1alpha1.ForceDeleteAnnotation+`":"true"}}}`))
			must(c.t, client.IgnoreNotFound(c.cluster.Patch(ctx, &volume, force)))
			must(c.t, client.IgnoreNotFound(c.cluster.Delete(ctx, &volume)))
		}
	}
	must(c.t, c.cluster.Delete(ctx, group))
	c.awaitGone(group)
}

func (c *core) awaitGone(group *v1alpha1.VolumeStorageGroup) {
	c.t.Helper()
	kubetest.Eventually(c.t, func() error {
		if err := c.cluster.Get(context.Background(), client.ObjectKeyFromObject(group), group); !apierrors.IsNotFound(err) {
			return errors.Join(errors.New("the group is still there"), err)
		}
		return nil
	})
}

// run runs a subtest in parallel with the others.
func (c *core) run(name string, test func(*core)) {
	c.t.Run(name, func(t *testing.T) {
		t.Parallel()
		own := *c
		own.t = t
		test(&own)
	})
}

func fileSystem(mode csipb.VolumeCapability_AccessMode_Mode) []*csipb.VolumeCapability {
	return []*csipb.VolumeCapability{{
		AccessType: &csipb.VolumeCapability_Mount{Mount: &csipb.VolumeCapability_MountVolume{}},
		AccessMode: &csipb.VolumeCapability_AccessMode{Mode: mode},
	}}
}

// request makes a claim, and returns what the provisioner sends for it.
func (c *core) request(namespace string, annotations map[string]string) *csipb.CreateVolumeRequest {
	c.t.Helper()
	claim := &corev1.PersistentVolumeClaim{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, GenerateName: "claim-", Annotations: annotations},
		Spec: corev1.PersistentVolumeClaimSpec{
			AccessModes: []corev1.PersistentVolumeAccessMode{corev1.ReadWriteMany},
			Resources:   corev1.VolumeResourceRequirements{Requests: corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("1Gi")}},
		},
	}
	must(c.t, c.cluster.Create(c.t.Context(), claim))
	return &csipb.CreateVolumeRequest{
		Name:               "pvc-" + string(claim.UID),
		CapacityRange:      &csipb.CapacityRange{RequiredBytes: 1 << 30},
		VolumeCapabilities: fileSystem(csipb.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER),
		Parameters: map[string]string{
			"volumeStorageGroup":               c.group,
			"csi.storage.k8s.io/pvc/namespace": namespace,
			"csi.storage.k8s.io/pvc/name":      claim.Name,
		},
	}
}

// settled repeats a call while the driver says that the work goes on, as the sidecars and kubelet do.
func settled[Request, Response any](t *testing.T, call func(context.Context, Request, ...grpc.CallOption) (Response, error), req Request) (response Response, err error) {
	t.Helper()
	kubetest.Eventually(t, func() error {
		if response, err = call(t.Context(), req); status.Code(err) == codes.Unavailable || status.Code(err) == codes.Aborted {
			return err
		}
		return nil
	})
	return response, err
}

func (c *core) provision(req *csipb.CreateVolumeRequest) *csipb.Volume {
	c.t.Helper()
	response, err := settled(c.t, c.CreateVolume, req)
	must(c.t, err)
	return response.GetVolume()
}

func (c *core) release(handle string) {
	c.t.Helper()
	_, err := settled(c.t, c.DeleteVolume, &csipb.DeleteVolumeRequest{VolumeId: handle})
	must(c.t, err)
}

// wantRefusal also checks that the call has left no volume behind.
func (c *core) wantRefusal(req *csipb.CreateVolumeRequest, code codes.Code, cause string) {
	c.t.Helper()
	_, err := settled(c.t, c.CreateVolume, req)
	wantCode(c.t, err, code, cause)
	if volume := c.lookUp(kubetest.Namespace + "/" + req.GetName()); volume != nil && volume.DeletionTimestamp.IsZero() {
		c.t.Errorf("the refused call has left %s behind", volume.Name)
	}
}

func wantCode(t *testing.T, err error, code codes.Code, cause string) {
	t.Helper()
	if status.Code(err) != code || !strings.Contains(err.Error(), cause) {
		t.Errorf("got %v, want %v with %q", err, code, cause)
	}
}

// lookUp returns nil for a CodaVolume that does not exist.
func (c *core) lookUp(handle string) *v1alpha1.CodaVolume {
	c.t.Helper()
	key, _ := v1alpha1.HandleKey(handle)
	volume := new(v1alpha1.CodaVolume)
	err := c.cluster.Get(c.t.Context(), key, volume)
	if apierrors.IsNotFound(err) {
		return nil
	}
	must(c.t, err)
	return volume
}

func (c *core) atVice(handle string) protocol.Volume {
	c.t.Helper()
	volume, err := c.vice.Volume(c.t.Context(), c.lookUp(handle).Status.VolumeName)
	must(c.t, err)
	return volume
}

// existing makes a CodaVolume of 2Gi in the namespace kube-public, as its owner
// would, and returns its NAMESPACE/NAME once it is at Vice.
func (c *core) existing(admitted ...v1alpha1.NamespaceAccess) string {
	c.t.Helper()
	volume := &v1alpha1.CodaVolume{
		ObjectMeta: metav1.ObjectMeta{Namespace: "kube-public", GenerateName: "models-"},
		Spec:       v1alpha1.CodaVolumeSpec{VolumeStorageGroup: c.group, Capacity: new(resource.MustParse("2Gi")), Access: v1alpha1.Access{Namespaces: admitted}},
	}
	must(c.t, c.cluster.Create(c.t.Context(), volume))
	handle := volume.Namespace + "/" + volume.Name
	kubetest.Eventually(c.t, func() error {
		if c.lookUp(handle).Status.VolumeName == "" {
			return errors.New("the volume is not at Vice")
		}
		return nil
	})
	return handle
}
