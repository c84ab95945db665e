package kubectl

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/rig"
)

func TestMain(m *testing.M) {
	rig.Init()
	os.Exit(kubetest.Main(m))
}

// user has a kubeconfig, whose namespace is the test's own.
type user struct {
	*kubetest.Cluster

	t                     *testing.T
	namespace, kubeconfig string
	// name is empty for an administrator.
	name string
}

func newUser(t *testing.T) *user {
	t.Helper()
	u := &user{Cluster: kubetest.Get(t), t: t, kubeconfig: filepath.Join(t.TempDir(), "kubeconfig")}
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{GenerateName: "test-"}}
	u.create(namespace)
	u.namespace = namespace.Name
	rig.Check(t, u.WriteKubeconfig(u.kubeconfig, u.namespace))
	return u
}

func (u *user) create(objects ...client.Object) {
	u.t.Helper()
	for _, object := range objects {
		rig.Check(u.t, u.Create(u.t.Context(), object))
	}
}

// named is the metadata of an object in the user's namespace.
func (u *user) named(name string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: u.namespace, Name: name}
}

// command returns coda, called by another name.
func (u *user) command(name string, args ...string) *exec.Cmd {
	cmd := rig.Command(args...)
	cmd.Args[0], cmd.Env = "/usr/local/bin/"+name, append(cmd.Env, "KUBECONFIG="+u.kubeconfig)
	return cmd
}

// run runs `kubectl coda`, which must succeed.
func (u *user) run(args ...string) string {
	u.t.Helper()
	output, err := rig.Run(u.command("kubectl-coda", args...))
	rig.Check(u.t, err)
	return output
}

func (u *user) decode(into any, args ...string) {
	u.t.Helper()
	rig.Check(u.t, json.Unmarshal([]byte(u.run(append(args, "-o", "json")...)), into))
}

// wantRefusal runs a command line that has no spaces within its arguments.
func (u *user) wantRefusal(line string, words ...string) {
	u.t.Helper()
	rig.WantRefusal(u.t, u.command("kubectl-coda", strings.Fields(line)...), words...)
}

// wantLines checks that each pattern matches the start of a line, whose spaces are squeezed.
func (u *user) wantLines(output string, patterns ...string) {
	u.t.Helper()
	squeezed := regexp.MustCompile(` +`).ReplaceAllString(output, " ")
	for _, pattern := range patterns {
		if !regexp.MustCompile(`(?m)^ ?` + pattern).MatchString(squeezed) {
			u.t.Errorf("no line is like %q in:\n%s", pattern, output)
		}
	}
}

// report plays a node.
func (u *user) report(name string, report v1alpha1.NodeReport) {
	u.t.Helper()
	// The API server notes when fields are written only for an object that began with one.
	node := &v1alpha1.CodaNode{ObjectMeta: metav1.ObjectMeta{Name: name, Labels: map[string]string{"app.kubernetes.io/name": "kubecoda"}}}
	rig.Check(u.t, client.IgnoreAlreadyExists(u.Create(u.t.Context(), node)))
	rig.Check(u.t, u.Get(u.t.Context(), client.ObjectKeyFromObject(node), node))
	before := node.DeepCopy()
	node.Status.NodeReport = report
	if report.LastReport.IsZero() {
		node.Status.LastReport = metav1.NowMicro()
	}
	rig.Check(u.t, u.Status().Patch(u.t.Context(), node, client.MergeFrom(before)))
}
