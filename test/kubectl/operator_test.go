package kubectl

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/clientcmd"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/rig"
	"github.com/kubecoda/kubecoda/vice"
)

// installation is the real operator, and a group of one real Vice with TLS. There is no
// kubelet to forward a port, so commands take --server; the end-to-end tests have the rest.
type installation struct {
	group, address string
	ca             *pki.Authority
}

// install runs the operator until the test ends. It would undo what other tests make up
// about nodes, so the test must not be parallel. Its subtests may be.
func install(t *testing.T) *installation {
	t.Helper()
	admin := newUser(t)
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan error)
	go func() {
		stopped <- controllers.Run(ctx, controllers.Config{
			Kubernetes: admin.As("kubecoda-operator"), Namespace: kubetest.Namespace, Image: "kubecoda:test",
			PollInterval: 200 * time.Millisecond, Logger: slog.New(slog.DiscardHandler),
		})
	}()
	t.Cleanup(func() {
		stop()
		rig.Check(t, <-stopped)
	})

	group := &v1alpha1.VolumeStorageGroup{ObjectMeta: metav1.ObjectMeta{Name: admin.namespace}, Spec: v1alpha1.VolumeStorageGroupSpec{Replicas: 1}}
	admin.create(group)
	var (
		service    corev1.Service
		member, ca corev1.Secret
	)
	for suffix, object := range map[string]client.Object{"-vice-0": &service, "-vice-tls": &member, "-vice-ca": &ca} {
		kubetest.Eventually(t, func() error {
			return admin.Get(ctx, client.ObjectKey{Namespace: kubetest.Namespace, Name: group.Name + suffix}, object)
		})
	}
	dir, in := t.TempDir(), &installation{group: group.Name, address: net.JoinHostPort(service.Spec.ClusterIP, "7243")}
	rig.Check(t, pki.FromData(member.Data).Write(filepath.Join(dir, "tls")))
	server, err := vice.Start(vice.Config{
		DataDir: filepath.Join(dir, "data"), TLSDir: filepath.Join(dir, "tls"), Listen: in.address, ID: service.Name, Join: true, Logger: slog.New(slog.DiscardHandler),
	})
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, server.Close()) })
	in.ca, err = pki.LoadAuthority(pki.FromData(ca.Data))
	rig.Check(t, err)
	return in
}

// server is the flag that reaches Vice.
func (in *installation) server() string { return "--server=" + in.address }

// createVolume returns a CodaVolume once it is at Vice.
func (in *installation) createVolume(u *user, meta metav1.ObjectMeta, spec v1alpha1.CodaVolumeSpec) *v1alpha1.CodaVolume {
	u.t.Helper()
	spec.VolumeStorageGroup = in.group
	volume := &v1alpha1.CodaVolume{ObjectMeta: meta, Spec: spec}
	u.create(volume)
	u.awaitVolume(volume, func() bool { return volume.Status.VolumeName != "" })
	return volume
}

// createClaim makes a claim and its volume as the CSI driver does: that is in KubeCoda's namespace.
func (in *installation) createClaim(u *user, name string) *v1alpha1.CodaVolume {
	u.t.Helper()
	volume := in.createVolume(u, metav1.ObjectMeta{Namespace: kubetest.Namespace, Name: "pvc-" + u.namespace}, v1alpha1.CodaVolumeSpec{
		Access: v1alpha1.Access{Namespaces: []v1alpha1.NamespaceAccess{{Name: u.namespace}}, Nodes: []v1alpha1.NodeAccess{{Name: "a"}, {Name: "b"}}},
	})
	u.bindClaim(name, volume.Namespace+"/"+volume.Name)
	pv, claim := &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: u.namespace}}, &corev1.PersistentVolumeClaim{ObjectMeta: u.named(name)}
	ctx, bound := u.t.Context(), mergePatch(`{"status": {"phase": "Bound"}}`)
	rig.Check(u.t, u.Patch(ctx, claim, mergePatch(`{"metadata": {"annotations": {"volume.kubernetes.io/storage-provisioner": %q}}}`, v1alpha1.DriverName)))
	rig.Check(u.t, u.Patch(ctx, pv, mergePatch(`{"spec": {"claimRef": {"namespace": %q, "name": %q}}}`, u.namespace, name)))
	rig.Check(u.t, u.Status().Patch(ctx, claim, bound))
	rig.Check(u.t, u.Status().Patch(ctx, pv, bound))
	u.awaitVolume(volume, func() bool { return len(volume.Status.Claims) > 0 })
	return volume
}

func mergePatch(format string, args ...any) client.Patch {
	return client.RawPatch(client.Merge.Type(), fmt.Appendf(nil, format, args...))
}

func (u *user) awaitVolume(volume *v1alpha1.CodaVolume, ok func() bool) {
	u.t.Helper()
	kubetest.Eventually(u.t, func() error {
		if err := u.Get(u.t.Context(), client.ObjectKeyFromObject(volume), volume); err != nil || ok() {
			return err
		}
		return fmt.Errorf("the status is %+v", volume.Status)
	})
}

// as returns a user whose commands have only these ClusterRoles, and only in u's namespace.
func (u *user) as(name string, roles ...string) *user {
	u.t.Helper()
	other := *u
	other.name, other.kubeconfig = name+"@"+u.namespace+".example", filepath.Join(u.t.TempDir(), "kubeconfig")
	config, err := clientcmd.LoadFromFile(u.kubeconfig)
	rig.Check(u.t, err)
	config.AuthInfos["test"].Impersonate = other.name
	rig.Check(u.t, clientcmd.WriteToFile(*config, other.kubeconfig))
	for _, role := range roles {
		u.create(&rbacv1.RoleBinding{
			ObjectMeta: u.named(name + "-" + role), RoleRef: rbacv1.RoleRef{Kind: "ClusterRole", Name: role},
			Subjects: []rbacv1.Subject{{Kind: rbacv1.UserKind, Name: other.name}},
		})
	}
	if len(roles) > 0 {
		other.awaitRight(true, "list", "kubecoda.io", "codavolumes", u.namespace, "")
	}
	return &other
}
