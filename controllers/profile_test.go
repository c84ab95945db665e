package controllers_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers"
)

// createProfile selects the nodes whose label "kind" is the rig's id.
func (r *rig) createProfile(namespace string, spec v1alpha1.HoardProfileSpec) *v1alpha1.HoardProfile {
	r.t.Helper()
	spec.NodeSelector, spec.Entries = map[string]string{"kind": r.id}, []v1alpha1.HoardEntry{{Path: "models"}}
	profile := &v1alpha1.HoardProfile{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: r.id}, Spec: spec}
	r.create(profile)
	return profile
}

func (n *node) hoards(profile *v1alpha1.HoardProfile, volume *v1alpha1.CodaVolume, coverage v1alpha1.Coverage) {
	n.r.t.Helper()
	n.report(v1alpha1.NodeReport{Profiles: []v1alpha1.ProfileReport{reportOn(profile, volume, coverage)}})
}

func reportOn(profile *v1alpha1.HoardProfile, volume *v1alpha1.CodaVolume, coverage v1alpha1.Coverage) v1alpha1.ProfileReport {
	return v1alpha1.ProfileReport{
		Name: profile.Namespace + "/" + profile.Name, UID: profile.UID, Generation: profile.Generation,
		VolumeName: volume.Status.VolumeName, Version: 7, Coverage: coverage,
	}
}

var whole = v1alpha1.Coverage{WantedFiles: 2, WantedBytes: 100, CachedFiles: 2, CachedBytes: 100}

func TestProfileSumsUpItsNodes(t *testing.T) {
	r := newRig(t)
	profile := r.createProfile("default", v1alpha1.HoardProfileSpec{Volume: r.id + "-v"})
	r.awaitReason(profile, v1alpha1.ReasonVolumeNotReady)
	volume := r.declaredVolume("v")
	r.awaitReason(profile, v1alpha1.ReasonNoNodes)

	selected := map[string]string{"kind": r.id}
	a, b, c := r.addNode("a", selected), r.addNode("b", selected), r.addNode("c", nil)
	a.hoards(profile, volume, whole)
	r.await(profile, func() bool { return profile.Status.HoardedNodes == 1 })
	r.wantMessage(r.awaitReason(profile, v1alpha1.ReasonNodesPending), b.Name)

	half := v1alpha1.Coverage{WantedFiles: 2, WantedBytes: 100, CachedFiles: 1, CachedBytes: 50, Reason: "NoSpace", Detail: "models/\x1b"}
	b.hoards(profile, volume, half)
	r.wantMessage(r.awaitReason(profile, v1alpha1.ReasonIncomplete), b.Name+`: NoSpace, "models/\x1b"`)
	want := []v1alpha1.NodeCoverage{{Name: b.Name, State: "Incomplete", Version: 7, Coverage: half}, {Name: a.Name, State: "Hoarded", Version: 7, Coverage: whole}}
	if diff := cmp.Diff(want, profile.Status.Nodes); diff != "" || profile.Status.Coverage != "75%" {
		t.Errorf("the coverage is %s (-want +got):\n%s", profile.Status.Coverage, diff)
	}
	b.hoards(profile, volume, whole)
	if got := r.awaitReason(profile, v1alpha1.ReasonComplete); got.Type != "Hoarded" || got.Status != metav1.ConditionTrue {
		t.Errorf("the condition is %+v", got)
	}
	r.awaitEvent(profile, v1alpha1.ReasonComplete)

	r.patch(c.Node, fmt.Sprintf(`{"metadata":{"labels":{"kind":%q}}}`, r.id))
	r.wantMessage(r.awaitReason(profile, v1alpha1.ReasonNodesPending), c.Name)
	r.patch(volume, fmt.Sprintf(`{"spec":{"access":{"nodes":[{"name":%q},{"name":%q}]}}}`, a.Name, b.Name))
	r.awaitReason(profile, v1alpha1.ReasonComplete)

	b.setReady(corev1.ConditionUnknown)
	r.wantMessage(r.awaitReason(profile, v1alpha1.ReasonNodesSilent), b.Name)
	r.must(r.Delete(t.Context(), b.Node))
	r.awaitReason(profile, v1alpha1.ReasonComplete)

	r.patch(profile, `{"spec":{"entries":[{"path":"more"}]}}`)
	r.awaitReason(profile, v1alpha1.ReasonNodesPending)
	r.patch(profile, `{"spec":{"entries":[{"path":"a"},{"path":"b","include":["[a"]}]}}`)
	r.wantMessage(r.awaitReason(profile, v1alpha1.ReasonInvalidEntries), `entry 2: "[a"`)
}

func TestNodeKeepsItsLabelWhileTheProfileApplies(t *testing.T) {
	r := newRig(t)
	volume, selected := r.declaredVolume("v"), map[string]string{"kind": r.id}
	a, b := r.addNode("a", selected), r.addNode("b", selected)
	profile := r.createProfile("default", v1alpha1.HoardProfileSpec{Volume: volume.Name})
	label := "default.hoard.kubecoda.io/" + profile.Name
	awaitLabel := func(n *node, want string) {
		t.Helper()
		r.await(n.Node, func() bool { return n.Labels[label] == want })
	}
	b.hoards(profile, volume, v1alpha1.Coverage{WantedFiles: 1, Reason: "Fetching"})
	a.hoards(profile, volume, whole)
	awaitLabel(a, "true")
	r.await(profile, func() bool { return profile.Status.NodeLabel == label })
	awaitLabel(b, "")

	t.Log("A new version and an outage spoil Hoarded, but end no pod.")
	r.patch(profile, `{"spec":{"refresh":"next"}}`)
	a.report(v1alpha1.NodeReport{
		Profiles: []v1alpha1.ProfileReport{reportOn(profile, volume, whole)},
		Volumes:  []v1alpha1.VolumeReport{{Name: "default/" + volume.Name, VolumeName: volume.Status.VolumeName, Link: v1alpha1.LinkDisconnected}},
	})
	b.hoards(profile, volume, whole)
	r.wantMessage(r.awaitReason(profile, v1alpha1.ReasonNodesDisconnected), a.Name)
	awaitLabel(b, "true")
	awaitLabel(a, "true")

	r.patch(a.Node, `{"metadata":{"labels":{"kind":null}}}`)
	awaitLabel(a, "")
	r.must(r.Delete(t.Context(), profile))
	awaitLabel(b, "")
}

func TestFiguresAloneDoNotRewriteAProfile(t *testing.T) {
	r := newRigWith(t, func(cfg *controllers.Config) { cfg.PollInterval = 4 * time.Second })
	volume, n := r.declaredVolume("v"), r.addNode("a", map[string]string{"kind": r.id})
	profile := r.createProfile("default", v1alpha1.HoardProfileSpec{Volume: volume.Name})
	n.hoards(profile, volume, whole)
	r.awaitReason(profile, v1alpha1.ReasonComplete)
	r.awaitReason(n.coda, v1alpha1.ReasonIdle)

	// One worker serves both profiles in turn, so the verdicts on the witness show that
	// it has seen new figures.
	r.patch(volume, `{"spec":{"access":{"namespaces":[{"name":"kube-public"}]}}}`)
	witness, written := r.createProfile("kube-public", v1alpha1.HoardProfileSpec{Volume: "default/" + volume.Name}), profile.ResourceVersion
	for i, step := range []struct{ reported, verdict string }{
		{"NoSpace", v1alpha1.ReasonIncomplete}, {"", v1alpha1.ReasonComplete}, {"NoSpace", v1alpha1.ReasonIncomplete},
	} {
		n.report(v1alpha1.NodeReport{Profiles: []v1alpha1.ProfileReport{
			reportOn(profile, volume, v1alpha1.Coverage{WantedFiles: int64(i), CachedFiles: int64(i)}),
			reportOn(witness, volume, v1alpha1.Coverage{Reason: step.reported}),
		}})
		r.awaitReason(witness, step.verdict)
	}
	if r.await(profile, exists); profile.ResourceVersion != written {
		t.Errorf("figures have changed the status to %+v", profile.Status)
	}
	n.hoards(profile, volume, v1alpha1.Coverage{Reason: "Offline"})
	r.awaitReason(profile, v1alpha1.ReasonIncomplete)
}

// bindClaim makes a claim that is bound to a volume of a CSI driver.
func (r *rig) bindClaim(namespace, name, driver, handle string) *corev1.PersistentVolumeClaim {
	r.t.Helper()
	size, modes := corev1.ResourceList{"storage": resource.MustParse("1Gi")}, []corev1.PersistentVolumeAccessMode{corev1.ReadWriteMany}
	r.create(&corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: name}, Spec: corev1.PersistentVolumeSpec{
		Capacity: size, AccessModes: modes,
		PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{Driver: driver, VolumeHandle: handle}},
	}})
	claim := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name}, Spec: corev1.PersistentVolumeClaimSpec{
		AccessModes: modes, VolumeName: name, Resources: corev1.VolumeResourceRequirements{Requests: size},
	}}
	r.create(claim)
	claim.Status.Phase = corev1.ClaimBound
	r.must(r.Status().Update(r.t.Context(), claim))
	return claim
}

func TestProfileFollowsAClaimWhereAccessAllows(t *testing.T) {
	r := newRig(t)
	volume, n := r.declaredVolume("v"), r.addNode("a", map[string]string{"kind": r.id})
	profile := r.createProfile("kube-public", v1alpha1.HoardProfileSpec{ClaimName: r.id})
	r.wantMessage(r.awaitReason(profile, v1alpha1.ReasonVolumeNotReady), "not found")

	r.bindClaim(profile.Namespace, r.id, v1alpha1.DriverName, "default/"+volume.Name+"/binding")
	n.hoards(profile, volume, whole)
	r.awaitReason(profile, v1alpha1.ReasonAccessDenied)
	if profile.AppliesTo(volume, n.Name, n.Labels) || profile.VolumeKey().String() != "default/"+volume.Name {
		t.Errorf("a node would hoard %s, or another volume", profile.VolumeKey())
	}
	r.patch(volume, `{"spec":{"access":{"namespaces":[{"name":"kube-public","mode":"ReadOnly"}]}}}`)
	r.awaitReason(profile, v1alpha1.ReasonComplete)
}
