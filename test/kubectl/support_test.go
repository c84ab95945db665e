package kubectl

import (
	"archive/tar"
	"compress/gzip"
	"encoding/base64"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/test/rig"
)

// These are planted, and must not be in a bundle.
const (
	plantedContents = "PLANTED-contents"
	plantedPassword = "PLANTED-password"
	plantedToken    = "eyJhbGciOiJSUzI1NiJ9.eyJQTEFOVEVEIjoxfQ.PLANTED-signature"
)

// bundle is the parts of a support bundle, by name.
type bundle map[string]string

// gather runs a command that writes a bundle, and checks that it has nothing that was planted.
func gather(t *testing.T, cmd *exec.Cmd, key pki.Key) bundle {
	t.Helper()
	cmd.Dir = t.TempDir()
	_, err := rig.Run(cmd)
	rig.Check(t, err)
	written, _ := filepath.Glob(filepath.Join(cmd.Dir, "kubecoda-support-*.tar.gz"))
	file, err := os.Open(strings.Join(written, ""))
	rig.Check(t, err)
	defer file.Close()
	zip, err := gzip.NewReader(file)
	rig.Check(t, err)
	parts := bundle{}
	for in := tar.NewReader(zip); ; {
		header, err := in.Next()
		if errors.Is(err, io.EOF) {
			return parts
		}
		rig.Check(t, err)
		text, err := io.ReadAll(in)
		rig.Check(t, err)
		parts[strings.TrimPrefix(header.Name, "kubecoda-support/")] = string(text)
		for _, secret := range []string{"PLANTED", base64.StdEncoding.EncodeToString([]byte("PLANTE")), strings.Split(string(key), "\n")[2], base64.StdEncoding.EncodeToString(key)[60:120]} {
			if strings.Contains(string(text), secret) {
				t.Errorf("%s has %q:\n%s", header.Name, secret, text)
			}
		}
	}
}

func (b bundle) want(t *testing.T, part string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(b[part], text) {
			t.Errorf("%s lacks %q:\n%s\nmissing:\n%s", part, text, b[part], b["missing.txt"])
		}
	}
}

func newKeys(t *testing.T) pki.Files {
	ca, err := pki.NewAuthority(time.Hour)
	rig.Check(t, err)
	files, err := ca.Issue(pki.Identity{Role: pki.Node, Name: "a"}, time.Hour)
	rig.Check(t, err)
	return files
}

func TestAMachinesBundleHasNoKeyAndNoContents(t *testing.T) {
	t.Parallel()
	site, keys, tools := rig.NewSite(t), newKeys(t), t.TempDir()
	nodes := site.Nodes(2, rig.Files{"both": plantedContents})
	a, b := nodes[0], nodes[1]
	a.Disconnect()
	for _, node := range nodes {
		node.Write("both", plantedContents+node.Name)
		rig.Check(t, unix.Setxattr(node.Path("both"), "user.note", []byte(plantedContents+node.Name), 0))
		rig.Check(t, unix.Setxattr(node.Dir, "user.note", []byte(plantedContents+node.Name), 0))
	}
	rig.Converge(t, b, a)
	b.Disconnect()
	b.Write("unsent", plantedContents)
	b.Write("tls.key", string(keys.Key))
	journal := "#!/bin/sh\necho 'coda: mounted; proxy=http://me:" + plantedPassword + "@proxy " + plantedToken + "\n" + string(keys.Key) + "'"
	rig.Check(t, errors.Join(keys.Write(filepath.Join(b.Cache, "tls")), os.WriteFile(filepath.Join(tools, "journalctl"), []byte(journal), 0o755)))
	command := func(args ...string) *exec.Cmd {
		cmd := rig.Command(append([]string{"support-bundle"}, args...)...)
		cmd.Env = append(cmd.Env, "PATH="+tools, "KUBERNETES_SERVICE_HOST=", "TOKEN="+plantedToken)
		return cmd
	}

	parts := gather(t, command(a.Dir, b.Dir, "--tls-dir", filepath.Join(b.Cache, "tls")), keys.Key)
	parts.want(t, "cache-1/volumes/test/conflicts.json", `"both"`, "set user.note")
	parts.want(t, "cache-2/volumes/test/status.json", `"Disconnected"`)
	parts.want(t, "cache-2/volumes/test/log.json", `"unsent"`)
	parts.want(t, "journal.log", "coda: mounted")
	parts.want(t, "doctor.json", "certificate")
	parts.want(t, "missing.txt", "cache-2/volumes/test/conflicts.json: ")

	t.Log("Of a Kubernetes node's state it takes what a certificate says, and not its key.")
	state := t.TempDir()
	rig.Check(t, errors.Join(keys.Write(filepath.Join(state, "tls", "default")), os.Mkdir(filepath.Join(state, "cache"), 0o700)))
	parts = gather(t, command(a.Dir, "--cache", filepath.Join(state, "cache"), "--server", site.Address, "--insecure"), keys.Key)
	parts.want(t, "cache-1/certificates/default.json", `"role": "node"`)
	parts.want(t, "vice/volumes.json", `"test"`)

	t.Log("A Venus that hangs costs only its own parts.")
	var pid int
	b.AwaitStatus(func(status control.Status) bool { pid = status.VenusPid; return true })
	rig.Check(t, syscall.Kill(pid, syscall.SIGSTOP))
	defer func() { rig.Check(t, syscall.Kill(pid, syscall.SIGCONT)) }()
	parts = gather(t, command(b.Dir, "--cache", b.Cache, "--timeout=3s"), keys.Key)
	parts.want(t, "missing.txt", "the mount "+b.Dir+": no answer within 3s")
	parts.want(t, "cache-1/disk.txt", "control.sock")
}

func TestAClustersBundleHasNoKeyAndSaysWhatIsMissing(t *testing.T) {
	t.Parallel()
	u, keys := newUser(t), newKeys(t)
	own := func(name string) metav1.ObjectMeta {
		meta := u.named(name)
		meta.Labels = map[string]string{"app.kubernetes.io/name": "kubecoda", "app.kubernetes.io/component": "node"}
		meta.Annotations = map[string]string{"example.com/note": plantedPassword, corev1.LastAppliedConfigAnnotation: plantedPassword}
		return meta
	}
	u.create(
		&corev1.Secret{ObjectMeta: own("ca"), Data: keys.Data()},
		&corev1.ConfigMap{ObjectMeta: own("settings"), Data: map[string]string{"a": plantedPassword}},
		&v1alpha1.CodaVolume{ObjectMeta: own("models")},
		// No Node has this name, so its log is out of reach.
		&corev1.Pod{ObjectMeta: own("plugin"), Spec: corev1.PodSpec{NodeName: "sunk", Containers: []corev1.Container{{
			Name: "csi", Image: "kubecoda:test", Args: []string{"--proxy=http://me:" + plantedPassword + "@proxy", plantedToken, string(keys.Key)},
			Env: []corev1.EnvVar{{Name: "ANYTHING", Value: plantedPassword}},
		}}}},
		&corev1.Pod{ObjectMeta: u.named("app"), Spec: corev1.PodSpec{Containers: []corev1.Container{{Name: "app", Image: "app", Args: []string{plantedPassword}}}}},
		&corev1.Event{ObjectMeta: u.named("probe"), InvolvedObject: corev1.ObjectReference{Kind: "Pod", Namespace: u.namespace, Name: "app"}, Reason: "Unhealthy", Message: plantedContents},
		&corev1.Event{ObjectMeta: u.named("mount"), InvolvedObject: corev1.ObjectReference{Kind: "Pod", Namespace: u.namespace, Name: "app"}, Reason: "FailedMount", Message: "refused " + plantedToken},
	)

	parts := gather(t, u.command("kubectl-coda", "support-bundle"), keys.Key)
	parts.want(t, "objects/codavolumes.yaml", "name: models", "example.com/note")
	parts.want(t, "objects/pods.yaml", "image: kubecoda:test", "name: ANYTHING")
	parts.want(t, "objects/events-of-mounts.yaml", "refused [removed]")
	parts.want(t, "kubernetes.json", "gitVersion")
	parts.want(t, "missing.txt", "logs/"+u.namespace+"/plugin/csi.log: ", "nodes/sunk/plugin: ")
	if strings.Contains(parts["missing.txt"], "objects/") {
		t.Errorf("an administrator's bundle lacks objects:\n%s", parts["missing.txt"])
	}

	parts = gather(t, u.as("val", "kubecoda-view").command("kubectl-coda", "support-bundle", "--node=typo"), keys.Key)
	parts.want(t, "objects/codavolumes.yaml", "name: models")
	parts.want(t, "missing.txt", "objects/codavolumes.yaml: only namespace "+u.namespace, "objects/codanodes.yaml: codanodes.kubecoda.io is forbidden", "nodes/typo: no plugin's pod")
}
