package csi_test

import (
	"context"
	"errors"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	"google.golang.org/grpc/codes"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

// The test plays the operator, and the plugin has only the rights that config/ gives it.
func TestNodeFollowsTheAPIServer(t *testing.T) {
	n, cluster, s := newNode(t), kubetest.Get(t), startServer(t, t.TempDir())
	online, offline := cluster.As("kubecoda-node"), &rest.Config{Host: n.args.APIServer}
	n.args.setAPIServer(online)
	n.start()

	group := &v1alpha1.VolumeStorageGroup{ObjectMeta: metav1.ObjectMeta{Name: "default"}}
	volume := &v1alpha1.CodaVolume{ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: "data"}}
	pending := &v1alpha1.CodaVolume{ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: "pending"}}
	for _, obj := range []client.Object{group, pending, volume} {
		must(t, cluster.Create(t.Context(), obj))
		t.Cleanup(func() { must(t, client.IgnoreNotFound(cluster.Delete(context.Background(), obj))) })
	}
	group.Status.Servers, volume.Status.VolumeName = []string{s.addr}, "a"
	known := catalog.Volumes{"default/data": s.create("a")}
	must(t, cluster.Status().Update(t.Context(), group))
	must(t, cluster.Status().Update(t.Context(), volume))
	n.awaitCatalog(known)
	must(t, n.unpublish(n.publish(n.inline("first", "default", "data"))))

	t.Log("What the agent wrote is enough to start and publish offline.")
	n.stop(syscall.SIGKILL)
	s.stop()
	n.args.setAPIServer(offline)
	n.start()
	target := n.publish(n.inline("second", "default", "data"))
	write(t, target, "unsent")
	must(t, n.unpublish(target))
	n.stop(syscall.SIGTERM)
	n.awaitCatalog(known)

	t.Log("Vice has moved, and the log follows it although no pod has the volume.")
	s = startServer(t, s.dataDir)
	group.Status.Servers = []string{s.addr}
	must(t, cluster.Status().Update(t.Context(), group))
	n.args.setAPIServer(online)
	n.start()
	s.awaitBytes("unsent")

	t.Log("A deleted volume goes to no new pod, and is unmounted after its last.")
	target = n.publish(n.inline("third", "default", "data"))
	must(t, cluster.Delete(t.Context(), volume))
	n.awaitCatalog(catalog.Volumes{})
	n.wantRefusal(n.inline("fourth", "default", "data"), codes.NotFound, "default/data")
	must(t, holds(target, "unsent"))
	must(t, n.unpublish(target))
	kubetest.Eventually(t, func() error { return absent(filepath.Join(n.args.StateDir, "mounts", "a")) })
}

func (n *node) awaitCatalog(want catalog.Volumes) {
	n.t.Helper()
	kubetest.Eventually(n.t, func() error {
		if diff := cmp.Diff(want, n.catalog().Volumes()); diff != "" {
			return errors.New("the catalog (-want +got):\n" + diff)
		}
		return nil
	})
}
