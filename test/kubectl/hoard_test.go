package kubectl

import (
	"testing"

	"github.com/google/go-cmp/cmp"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/cli/fleet"
	"github.com/kubecoda/kubecoda/test/rig"
)

// bindClaim makes a claim in the user's namespace, bound to a volume.
func (u *user) bindClaim(name, handle string) {
	u.t.Helper()
	modes, size := []corev1.PersistentVolumeAccessMode{corev1.ReadWriteMany}, corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("1Gi")}
	u.create(
		&corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: u.namespace}, Spec: corev1.PersistentVolumeSpec{
			AccessModes: modes, Capacity: size,
			PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{Driver: "csi.kubecoda.io", VolumeHandle: handle}},
		}},
		&corev1.PersistentVolumeClaim{ObjectMeta: u.named(name), Spec: corev1.PersistentVolumeClaimSpec{
			AccessModes: modes, Resources: corev1.VolumeResourceRequirements{Requests: size}, VolumeName: u.namespace,
		}})
}

func (u *user) profile(name string) *v1alpha1.HoardProfile {
	u.t.Helper()
	profile := new(v1alpha1.HoardProfile)
	rig.Check(u.t, u.Get(u.t.Context(), client.ObjectKey{Namespace: u.namespace, Name: name}, profile))
	return profile
}

func TestHoardEditsProfiles(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.create(&v1alpha1.CodaVolume{ObjectMeta: u.named("models")})
	u.bindClaim("data", "elsewhere/volume")
	u.run("hoard", "add", "models", "/current/", "-l", "site=shop")
	u.run("hoard", "add", "models", "old models", "--exclude", "*.{tmp,bak}")
	u.run("hoard", "add", "models", "current", "--priority", "900")
	want := v1alpha1.HoardProfileSpec{Volume: "models", NodeSelector: map[string]string{"site": "shop"}, Scale: 100, Entries: []v1alpha1.HoardEntry{
		{Path: "old models", Priority: 10, Reach: "Descendants", Exclude: []string{"*.{tmp,bak}"}},
		{Path: "current", Priority: 900, Reach: "Descendants"},
	}}

	u.wantRefusal("hoard add models x -l site=ship", "selects other nodes")
	u.wantRefusal("hoard add data x --profile models", "is for another volume")
	u.wantRefusal("hoard add modls x", "no CodaVolume or claim named modls")
	u.wantRefusal("hoard add models ../x", "../x")
	u.wantRefusal("hoard add models x --priority 0", "1000")
	u.wantRefusal("hoard delete models x", `has the path "x"`)
	if diff := cmp.Diff(want, u.profile("models").Spec); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}

	u.run("hoard", "add", "data", "/")
	u.wantLines(u.run("hoard", "list"), `\S+/data, of pvc/data, on every node`, `\S+/models, of \S+/models, on site=shop`, `current 900 Descendants$`)
	u.run("hoard", "delete", "pvc/data", ".")
	u.wantRefusal("hoard status data", `no HoardProfile "data"`)
}

func TestHoardStatusDoubtsOldReports(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	p := &v1alpha1.HoardProfile{ObjectMeta: u.named("models"), Spec: v1alpha1.HoardProfileSpec{Volume: "models", Entries: []v1alpha1.HoardEntry{{Path: "."}}}}
	u.create(p)
	// As an operator left it before it stopped.
	p.Status.ObservedGeneration = p.Generation
	p.Status.Conditions = []metav1.Condition{{Type: v1alpha1.ConditionHoarded, Status: metav1.ConditionTrue, Reason: "Complete", LastTransitionTime: metav1.Now()}}
	rig.Check(t, u.Status().Update(t.Context(), p))
	whole := v1alpha1.Coverage{WantedFiles: 4, CachedFiles: 4, WantedBytes: 4096, CachedBytes: 4096}
	half := v1alpha1.Coverage{WantedFiles: 4, CachedFiles: 2, WantedBytes: 4096, CachedBytes: 2048, Reason: "NoSpace", Detail: "big.onnx"}
	for name, report := range map[string]v1alpha1.ProfileReport{
		"whole": {UID: p.UID, Generation: p.Generation, Version: 7, Coverage: whole},
		"half":  {UID: p.UID, Generation: p.Generation, Coverage: half},
		"late":  {UID: p.UID, Generation: p.Generation - 1, Coverage: whole},
		"other": {UID: "an earlier profile", Generation: p.Generation, Coverage: whole},
	} {
		u.report(name, v1alpha1.NodeReport{Profiles: []v1alpha1.ProfileReport{report}})
	}

	u.wantLines(u.run("hoard"), `whole Hoarded 100% 4 of 4`, `half Incomplete 50% \(NoSpace\) 2 of 4 2.0 KiB of 4.0 KiB big.onnx`, `late Pending \? \? \?`)
	var hoards []fleet.Hoard
	u.decode(&hoards, "hoard", "status", "models")
	if len(hoards) != 1 || hoards[0].Hoarded || len(hoards[0].Nodes) != 3 {
		t.Errorf("got %+v", hoards)
	}
}
