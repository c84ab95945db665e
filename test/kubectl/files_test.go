package kubectl

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	admissionv1 "k8s.io/api/admissionregistration/v1"
	authorizationv1 "k8s.io/api/authorization/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/clientcmd"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/cli/fleet"
	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/rig"
)

const reader, writer = "kubecoda-files-reader", "kubecoda-files-writer"

func TestFiles(t *testing.T) {
	in := install(t)
	testWithoutPolicy(newUser(t), in)
	for name, test := range map[string]func(*user, *installation){
		"AClaimsOwnerNeedsNoRightOutsideTheNamespace": testOwnClaim,
		"RightsAreThoseOfRBACAndTheVolume":            testRights,
		"ViceHoldsAUserToTheCertificate":              testCertificate,
		"ARequestIsOnlyInItsSendersName":              testSender,
		"ACopyOutlastsAFailingLink":                   testFailingLink,
		"ConflictsAreSettledWithoutAMount":            testConflicts,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newUser(t), in)
		})
	}
}

// Nothing would keep a reader from writing, so nobody gets anything.
func testWithoutPolicy(admin *user, in *installation) {
	t, ctx := admin.t, admin.t.Context()
	binding := &admissionv1.ValidatingAdmissionPolicyBinding{ObjectMeta: metav1.ObjectMeta{Name: v1alpha1.AccessPolicy}}
	rig.Check(t, errors.Join(admin.Get(ctx, client.ObjectKeyFromObject(binding), binding), admin.Delete(ctx, binding)))
	admin.wantRefusal("ls pvc/data "+in.server(), "lacks the ValidatingAdmissionPolicyBinding")
	binding.ResourceVersion = ""
	admin.create(binding)
	kubetest.Eventually(t, func() error {
		request := &v1alpha1.CodaAccessRequest{ObjectMeta: admin.named("r"), Spec: v1alpha1.CodaAccessRequestSpec{Claim: "c", Mode: v1alpha1.ReadOnly, User: "another"}}
		if admin.Create(ctx, request, client.DryRunAll) == nil {
			return errors.New("the policy is not in force")
		}
		return nil
	})
}

func localFolder(t *testing.T, files rig.Files) rig.Folder {
	folder := rig.Folder{T: t, Dir: t.TempDir()}
	folder.WriteAll(files)
	return folder
}

func testOwnClaim(admin *user, in *installation) {
	t, volume := admin.t, in.createClaim(admin, "data")
	u, files := admin.as("ann", writer), rig.Files{"logs/a": "first\n", "logs/old/b": "second\n", "latest": "-> logs/a", "new\nline": ""}
	local := localFolder(t, files)
	rig.Check(t, os.Chmod(local.Path("logs/a"), 0o640))
	u.run("cp", "-r", local.Dir+"/.", "data:", "--chown=7:8", in.server())

	u.wantLines(u.run("ls", "data", in.server()), `latest\nlogs\n"new\\nline"\n$`)
	u.wantLines(u.run("ls", "-laR", "pvc/data:/", in.server()), `-rw-r----- 7 8 6 .* user_ann_test-\S+ logs/a$`, `lrwxrwxrwx .* latest -> logs/a$`)
	u.wantLines(u.run("cat", "data:latest", "data:/logs/old/b", in.server()), "first\nsecond\n$")
	u.wantLines(u.run("du", "data", in.server()), `13 3 /logs\n13 6 /\n$`)
	u.wantLines(u.run("du", "-sh", "data:logs", in.server()), `13 B 3 /logs\n$`)
	back := localFolder(t, nil)
	u.run("cp", "pvc/data:/", back.Dir, in.server())
	back.WantTree(files)

	admin.awaitVolume(volume, func() bool { return *volume.Status.Usage == v1alpha1.Usage{Bytes: 13, Files: 6} })
	row := "data kubecoda-system/" + volume.Name + " Available 13 B unlimited 6 0"
	u.wantLines(u.run("volumes"), row)
	admin.wantLines(admin.run("volumes"), row)
	admin.wantLines(admin.run("volumes", "-A"), admin.namespace+"/"+row)
	viewer := admin.as("val", "kubecoda-view", admin.roleToListClaims())
	viewer.wantLines(viewer.run("volumes"), `data \? \? \?`, "data: .* takes the role kubecoda-files-reader")

	u.wantRefusal("cat data:logs "+in.server(), "/logs in the volume is a directory")
	u.wantRefusal("ls data:/lgos "+in.server(), "/lgos in the volume: no such file")
	u.wantRefusal("ls dta", "no CodaVolume or claim named dta")
	u.wantRefusal("ls pvc/dta", `"dta" not found`)
	u.wantRefusal("cp a b", "write one of them as VOLUME:PATH")
	u.wantRefusal("cp data:a data:b", "both")
	u.wantRefusal("cp a data: --chown=postgres", "give numbers")
}

// roleToListClaims stands for Kubernetes' own part of the role view, which no controller gathers here.
func (u *user) roleToListClaims() string {
	u.create(&rbacv1.ClusterRole{
		ObjectMeta: metav1.ObjectMeta{Name: u.namespace},
		Rules:      []rbacv1.PolicyRule{{APIGroups: []string{""}, Resources: []string{"persistentvolumeclaims"}, Verbs: []string{"list"}}},
	})
	return u.namespace
}

func testRights(admin *user, in *installation) {
	t, guests, strangers := admin.t, newUser(admin.t), newUser(admin.t)
	in.createVolume(admin, admin.named("private"), v1alpha1.CodaVolumeSpec{})
	in.createVolume(admin, admin.named("models"), v1alpha1.CodaVolumeSpec{
		Access: v1alpha1.Access{Namespaces: []v1alpha1.NamespaceAccess{{Name: guests.namespace, Mode: v1alpha1.ReadOnly}}},
	})
	file, server, models := localFolder(t, rig.Files{"f": "weights"}).Path("f"), " "+in.server(), admin.namespace+"/models"
	admin.run("cp", file, "models:", in.server())
	in.createVolume(admin, admin.named("before"), v1alpha1.CodaVolumeSpec{Source: "models", Snapshot: true})

	onlyModels := &rbacv1.ClusterRole{ObjectMeta: metav1.ObjectMeta{Name: admin.namespace}, Rules: []rbacv1.PolicyRule{
		{APIGroups: []string{"kubecoda.io"}, Resources: []string{"codavolumes/files"}, ResourceNames: []string{"models"}, Verbs: []string{"update"}},
	}}
	admin.create(onlyModels)
	rita, mo, guest, stranger := admin.as("rita", reader), admin.as("mo", onlyModels.Name, reader), guests.as("gus", writer), strangers.as("sam", writer)
	for _, u := range []*user{rita, guest} {
		u.wantLines(u.run("cat", models+":f", in.server()), "weights")
	}
	rita.wantLines(rita.run("cat", "before:f", in.server()), "weights")
	rita.wantRefusal("cp "+file+" models:g"+server, "you may not change the files of models", writer)
	rita.wantRefusal("conflicts resolve models f --keep local"+server, "you may not change the files of models")
	mo.run("cp", file, "models:g", in.server())
	mo.wantRefusal("cp "+file+" private:g"+server, "you may not change the files of private")
	guest.wantRefusal("cp "+file+" "+models+":g"+server, "may only read")
	guest.wantRefusal("ls "+admin.namespace+"/private"+server, "no CodaVolume", "may use")
	stranger.wantRefusal("ls "+models+server, "no CodaVolume", "may use")
	stranger.wantRefusal("ls pvc/any -n "+admin.namespace+server, "may not use the files of volumes in namespace")
	admin.as("val", "kubecoda-view").wantRefusal("ls models"+server, "may not use the files", reader)
	admin.wantRefusal("cp "+file+" before:"+server, "is a snapshot")

	t.Log("To see a volume in its own namespace takes nothing from a guest, and gives nothing.")
	admin.create(&rbacv1.RoleBinding{
		ObjectMeta: admin.named("onlookers"), RoleRef: rbacv1.RoleRef{Kind: "ClusterRole", Name: "kubecoda-view"},
		Subjects: []rbacv1.Subject{{Kind: rbacv1.UserKind, Name: guest.name}},
	})
	guest.awaitRight(true, "get", "kubecoda.io", "codavolumes", admin.namespace, "models")
	guest.wantLines(guest.run("cat", models+":f", in.server()), "weights")
	guest.wantRefusal("cp "+file+" "+models+":g"+server, "may only read")
	guest.wantRefusal("ls "+admin.namespace+"/private"+server, "may not use the files of volumes in namespace "+admin.namespace)

	t.Log("The way to Vice's pods is open only to those who were granted something, and only for a time.")
	pod := in.group + "-vice-0"
	rita.awaitRight(true, "create", "", "pods/portforward", kubetest.Namespace, pod)
	rita.awaitRight(false, "create", "", "pods/portforward", kubetest.Namespace, "kubecoda-operator")
	rita.awaitRight(false, "get", "", "secrets", kubetest.Namespace, in.group+"-admin")
	stranger.awaitRight(false, "create", "", "pods/portforward", kubetest.Namespace, pod)
	var bindings rbacv1.RoleBindingList
	rig.Check(t, admin.List(t.Context(), &bindings, client.InNamespace(kubetest.Namespace)))
	for _, binding := range bindings.Items {
		if binding.Subjects[0].Name != rita.name {
			continue
		}
		if expires, err := time.Parse(time.RFC3339, binding.Annotations["kubecoda.io/expires"]); err != nil || time.Until(expires) > 10*time.Minute {
			t.Errorf("the binding expires at %v: %v", expires, err)
		}
		rig.Check(t, admin.Patch(t.Context(), &binding, mergePatch(`{"metadata": {"annotations": {"kubecoda.io/expires": "2000-01-01T00:00:00Z"}}}`)))
	}
	rita.awaitRight(false, "create", "", "pods/portforward", kubetest.Namespace, pod)
}

// awaitRight waits until RBAC allows, or does not allow, the user something.
func (u *user) awaitRight(want bool, verb, group, resource, namespace, name string) {
	u.t.Helper()
	resource, subresource, _ := strings.Cut(resource, "/")
	kubetest.Eventually(u.t, func() error {
		review := &authorizationv1.SubjectAccessReview{Spec: authorizationv1.SubjectAccessReviewSpec{User: u.name, ResourceAttributes: &authorizationv1.ResourceAttributes{
			Verb: verb, Group: group, Resource: resource, Subresource: subresource, Namespace: namespace, Name: name,
		}}}
		if err := u.Create(u.t.Context(), review); err != nil || review.Status.Allowed == want {
			return err
		}
		return fmt.Errorf("%+v is allowed: %v", review.Spec, review.Status.Allowed)
	})
}

// A reader's certificate is no good for writing or for another volume, whatever program presents it.
func testCertificate(admin *user, in *installation) {
	t, ctx := admin.t, admin.t.Context()
	in.createVolume(admin, admin.named("own"), v1alpha1.CodaVolumeSpec{})
	in.createVolume(admin, admin.named("other"), v1alpha1.CodaVolumeSpec{})
	open := func(u *user, name string) *transfer.Volume {
		cluster, err := fleet.Connect(fleet.Options{Kubeconfig: u.kubeconfig})
		rig.Check(t, err)
		volume, err := cluster.Open(ctx, fleet.Reference{Namespace: u.namespace, Volume: name}, fleet.OpenOptions{Servers: []string{in.address}})
		rig.Check(t, err)
		t.Cleanup(volume.Close)
		return volume
	}
	volume, other := open(admin.as("rita", reader), "own"), open(admin, "other")

	sender := transfer.NewSender(volume, volume.Chunks(), "rita")
	sender.Create(tree.Link{Dir: tree.Root, Name: "f"}, tree.Object{ID: sender.NewID(), Kind: tree.File})
	if err := sender.Send(ctx); err == nil || !strings.Contains(err.Error(), "may only read") {
		t.Errorf("a reader's commit gave %v", err)
	}
	_, putErr := content.Save(ctx, volume.Chunks(), strings.NewReader("x"), 1)
	resolveErr := volume.Resolve(ctx, protocol.Resolution{Conflict: tree.Root, Choice: protocol.KeepLocal, Node: "rita"})
	volume.State = other.State
	_, listErr := volume.List(ctx, tree.Root)
	_, getErr := volume.Chunks().Get(ctx, []content.Ref{content.LeafOf([]byte("x"))})
	for call, err := range map[string]error{"upload": putErr, "resolution": resolveErr, "listing of another volume": listErr, "fetch from another volume": getErr} {
		if !errors.Is(err, protocol.ErrDenied) {
			t.Errorf("a reader's %s gave %v", call, err)
		}
	}
}

func testSender(admin *user, in *installation) {
	t, ctx, u := admin.t, admin.t.Context(), admin.as("rita", reader)
	in.createVolume(admin, admin.named("v"), v1alpha1.CodaVolumeSpec{})
	config, err := clientcmd.BuildConfigFromFlags("", u.kubeconfig)
	rig.Check(t, err)
	api, err := client.New(config, client.Options{Scheme: admin.Scheme()})
	rig.Check(t, err)
	request := &v1alpha1.CodaAccessRequest{ObjectMeta: admin.named("r"), Spec: v1alpha1.CodaAccessRequestSpec{Volume: "v", Mode: v1alpha1.ReadOnly, User: "admin", Request: "no PEM"}}
	if err := api.Create(ctx, request); err == nil || !strings.Contains(err.Error(), "must be your own name") {
		t.Fatalf("a request in another's name gave %v", err)
	}
	request.Spec.User = u.name
	rig.Check(t, api.Create(ctx, request))
	if err := admin.Patch(ctx, request, mergePatch(`{"spec": {"mode": "ReadWrite"}}`)); err == nil {
		t.Error("a request to read has become one to write")
	}
	kubetest.Eventually(t, func() error {
		if err := api.Get(ctx, client.ObjectKeyFromObject(request), request); err != nil || strings.Contains(request.Status.Refusal, "not a PEM") {
			return err
		}
		return fmt.Errorf("the answer is %+v", request.Status)
	})
}

func testFailingLink(admin *user, in *installation) {
	const size = 6 << 20
	t, u := admin.t, admin.as("ann", writer)
	in.createVolume(admin, admin.named("v"), v1alpha1.CodaVolumeSpec{})
	files := rig.Files{"large": rig.Noise(1, size), "d/small": "small"}
	local, back := localFolder(t, files), filepath.Join(t.TempDir(), "back")
	for i, args := range [][]string{{"cp", local.Dir, "v:new"}, {"cp", "v:new", back}} {
		link := rig.NewLink(t, in.address)
		link.Shape(10*time.Millisecond, 20*rig.Mbit)
		args = append(args, "--server="+link.Address)

		t.Log("The link fails midway for longer than the command waits, and then keeps failing.")
		link.SilenceAt([]*atomic.Int64{&link.Up, &link.Down}[i], size*2/3)
		job := rig.StartJob(t, u.command("kubectl-coda", append(args, "--retry-for=100ms")...))
		rig.Eventually(t, func() error {
			if job.WantRunning(); !link.IsSilent() {
				return errors.New("the copy has not come far")
			}
			return nil
		})
		link.Cut()
		if err := job.Wait(); err == nil || !strings.Contains(err.Error(), "the same command goes on") {
			t.Fatalf("%q gave %v", args, err)
		}
		link.Restore()
		link.FlapByBytes(size / 4)
		if cost := link.Cost(func() { u.run(args...) }); cost >= size {
			t.Errorf("%q put %d bytes on the wire for the rest of %d", args, cost, size)
		}
	}
	rig.Folder{T: t, Dir: back}.WantTree(files)
}

func testConflicts(admin *user, in *installation) {
	rig.NeedFUSE(admin.t)
	t, volume := admin.t, in.createClaim(admin, "data")
	u, dir := admin.as("ann", writer), t.TempDir()
	u.run("cp", localFolder(t, rig.Files{"d/f": "old\n"}).Path("d"), "data:", in.server())
	var nodes []*rig.Node
	for _, name := range []string{"a", "b"} {
		node := rig.NewNode(t, dir, name, in.address)
		node.Volume, node.TLSDir = volume.Status.VolumeName, filepath.Join(dir, name+"-tls")
		files, err := in.ca.Issue(pki.Identity{Role: pki.Node, Name: name}, time.Hour)
		rig.Check(t, errors.Join(err, files.Write(node.TLSDir), os.Mkdir(node.Dir, 0o755)))
		node.Mount()
		node.WantTree(rig.Files{"d/f": "old\n"})
		nodes = append(nodes, node)
	}
	a, b := nodes[0], nodes[1]
	a.Disconnect()
	a.Write("d/f", "from a\n")
	b.Write("d/f", "from b\n")
	rig.Converge(t, b, a)
	admin.awaitVolume(volume, func() bool { return volume.Status.Conflicts == 1 })

	rita := admin.as("rita", reader)
	rita.wantLines(rita.run("conflicts", in.server()), "kubecoda-system/"+volume.Name+` \w+ Open .* d/f a and b both wrote it`)
	rita.wantLines(rita.run("conflicts", "show", "pvc/data", "/d/f", in.server()), `.from a`, `.from b`)
	u.run("conflicts", "resolve", "data", "d/f", "--keep", "local", in.server())
	b.AwaitTree(rig.Files{"d/f": "from a\n"})
	u.wantLines(u.run("conflicts", "list", "data", in.server()), "No conflicts")

	t.Log("A node sees what is copied over a file that it has just written.")
	b.Write("d/f", "from b again\n")
	rig.Converge(t, b, a)
	u.run("cp", localFolder(t, rig.Files{"f": "from a laptop\n"}).Path("f"), "data:d", in.server())
	b.AwaitTree(rig.Files{"d/f": "from a laptop\n"})
}
