package kubectl

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/cli/join"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/pki/pkitest"
	"github.com/kubecoda/kubecoda/internal/vicename"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/rig"
)

// hubGroup plays the operator for a group, which has the name of the user's namespace.
func (u *user) hubGroup(expose *v1alpha1.Expose) *v1alpha1.VolumeStorageGroup {
	ca := pkitest.New(u.t).Files()
	group := &v1alpha1.VolumeStorageGroup{ObjectMeta: metav1.ObjectMeta{Name: u.namespace}, Spec: v1alpha1.VolumeStorageGroupSpec{Expose: expose}}
	u.create(group, &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: kubetest.Namespace, Name: group.Name + "-vice-ca"}, Data: ca.Data()})
	group.Status.CABundle = string(ca.CA)
	rig.Check(u.t, u.Status().Update(u.t.Context(), group))
	return group
}

// markReady plays the operator for a volume.
func (u *user) markReady(volume *v1alpha1.CodaVolume, name string) {
	volume.Status.VolumeName = name
	volume.Status.Conditions = []metav1.Condition{{
		Type: v1alpha1.ConditionReady, Status: metav1.ConditionTrue, Reason: v1alpha1.ReasonAvailable,
		ObservedGeneration: volume.Generation, LastTransitionTime: metav1.Now(),
	}}
	rig.Check(u.t, u.Status().Update(u.t.Context(), volume))
}

func (u *user) hubVolume(name string) *v1alpha1.CodaVolume {
	volume := &v1alpha1.CodaVolume{ObjectMeta: u.named(name), Spec: v1alpha1.CodaVolumeSpec{VolumeStorageGroup: u.namespace}}
	u.create(volume)
	u.markReady(volume, vicename.Of(u.namespace, name, string(volume.UID)))
	return volume
}

func TestInviteFindsTheHubsAddress(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	group, volume, file := u.hubGroup(nil), u.hubVolume("maps"), filepath.Join(t.TempDir(), "ship.yaml")
	invite := "invite ship --filename " + file + " "
	u.wantRefusal(invite+"--volume maps", "--expose LoadBalancer", "--server")
	u.wantRefusal(invite+"--volume maps --expose ingress", "LoadBalancer")
	u.wantRefusal(invite+"--expose LoadBalancer", "--volume")
	u.wantRefusal(invite+"--expose LoadBalancer --volume mpas", "mpas")
	u.wantRefusal(invite+"--expose LoadBalancer --volume maps:read", "unknown mode")
	u.wantRefusal(invite+"--expose LoadBalancer --volume maps,maps:ro", "twice")
	u.wantRefusal("invite ship@sea --expose LoadBalancer --volume maps -f "+file, "cannot name a site")
	if rig.Check(t, u.Get(t.Context(), client.ObjectKeyFromObject(group), group)); group.Spec.Expose != nil {
		t.Fatal("a refused command has exposed the group")
	}

	service := &corev1.Service{
		ObjectMeta: metav1.ObjectMeta{Namespace: kubetest.Namespace, Name: group.Name + "-vice-external"},
		Spec:       corev1.ServiceSpec{Type: corev1.ServiceTypeLoadBalancer, Ports: []corev1.ServicePort{{Port: 7243}}},
	}
	u.create(service)
	if _, err := rig.Run(u.command("kubectl-coda", strings.Fields(invite+"--volume maps --expose loadbalancer --timeout 1s")...)); err == nil ||
		!strings.Contains(err.Error(), "has no address") {
		t.Errorf("without a load balancer: %v", err)
	}
	service.Status.LoadBalancer.Ingress = []corev1.LoadBalancerIngress{{IP: "2001:db8::7"}, {Hostname: "hub.example"}}
	rig.Check(t, u.Status().Update(t.Context(), service))
	rig.Check(t, errors.Join(os.WriteFile(file, bytes.Repeat([]byte("an earlier file\n"), 1000), 0o600), os.Chmod(file, 0o644)))
	u.run(strings.Fields(invite + "--volume maps")...)

	text, err := os.ReadFile(file)
	rig.Check(t, err)
	invitation, err := join.Parse(text)
	rig.Check(t, err)
	site, granted := invitation.CA.Site()
	if got, want := fmt.Sprint(site, granted, invitation.Servers), "ship["+volume.Status.VolumeName+"] [[2001:db8::7]:7243 hub.example:7243]"; got != want {
		t.Errorf("the file has %s, want %s", got, want)
	}
	if info, err := os.Stat(file); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the file with the site's key is %v (%v)", info, err)
	}
}

func TestJoinTakesNothingAway(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.hubGroup(nil)
	ca, group, remote := pkitest.New(t), u.namespace+"-hub", u.namespace+"-remote"
	maps, logs := remote+".maps.0123456789ab", remote+".logs.0123456789ab"
	joinWith := func(site string, volumes ...string) string {
		text := rig.Coda(t, "pki", "site", site, "--ca", writeCA(t, ca), "--volume", strings.Join(volumes, ","), "--server", "[::1]:1")
		file := filepath.Join(t.TempDir(), "site.yaml")
		rig.Check(t, os.WriteFile(file, []byte(text), 0o600))
		return "join --wait=false --group " + group + " --filename " + file
	}
	granted := func() []string {
		var secret corev1.Secret
		rig.Check(t, u.Get(t.Context(), client.ObjectKey{Namespace: kubetest.Namespace, Name: group}, &secret))
		site, err := pki.LoadAuthority(pki.FromData(secret.Data))
		rig.Check(t, err)
		_, volumes := site.Site()
		return volumes
	}

	first := joinWith("ship", maps)
	u.run(strings.Fields(first)...)
	var volume v1alpha1.CodaVolume
	rig.Check(t, u.Get(t.Context(), client.ObjectKey{Namespace: remote, Name: "maps"}, &volume))
	if volume.Spec.VolumeStorageGroup != group || volume.Spec.ExternalName != remote+"/maps" {
		t.Errorf("the edge's volume has %+v", volume.Spec)
	}
	u.markReady(&volume, maps)

	u.hubVolume("taken")
	u.wantRefusal(joinWith("ship", logs), remote+"/maps would lose")
	u.wantRefusal(joinWith("shop", maps), "joined as the site ship")
	u.wantRefusal(joinWith("ship", maps, u.namespace+".taken.0123456789ab"), "another CodaVolume", "externalName")
	u.wantRefusal(first+" shop", "is for the site ship")
	u.wantRefusal(first+" --volume logs", "does not go with --filename")
	u.wantRefusal(first+" --group "+u.namespace, "runs in this cluster")
	u.wantRefusal(first+" --wait --timeout 1s", "goes on trying", "the operator has not seen to")
	u.wantRefusal("join -f "+u.kubeconfig, "not a Secret")
	u.wantRefusal("join ship --volume taken", "--hub-kubeconfig")
	u.wantRefusal("join ship --hub-context test --volume taken --server [::1]:1", "same cluster")
	if !slices.Equal(granted(), []string{maps}) {
		t.Errorf("after the refusals, the site has %q", granted())
	}

	// A hub without Kubernetes has plain names.
	u.run(strings.Fields(joinWith("ship", maps, logs, "Crew_List"))...)
	for _, key := range []client.ObjectKey{{Namespace: remote, Name: "logs"}, {Namespace: u.namespace, Name: "crew-list"}} {
		rig.Check(t, u.Get(t.Context(), key, new(v1alpha1.CodaVolume)))
	}
	if len(granted()) != 3 {
		t.Errorf("the site has %q", granted())
	}
}

func writeCA(t *testing.T, ca pkitest.CA) (dir string) {
	t.Helper()
	dir = t.TempDir()
	rig.Check(t, ca.Files().Write(dir))
	return dir
}
