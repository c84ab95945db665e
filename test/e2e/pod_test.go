//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/kubecoda/kubecoda/test/cluster"
)

// Where the pods in testdata mount the volume and an ordinary directory.
const (
	volume = "/data"
	plain  = "/plain"
)

// A pod is a shell in a busybox pod. Its methods end the test when they fail.
// All but untar work while its node is cut off.
type pod struct {
	t       *testing.T
	cluster *cluster.Cluster
	name    string
	shell   *cluster.Pod
}

func readyPod(t *testing.T, c *cluster.Cluster, node *cluster.Node, name string) *pod {
	t.Helper()
	must(t, c.Wait(t.Context(), "condition=Ready", "pod/"+name))
	return &pod{t: t, cluster: c, name: name, shell: node.Pod("default", name)}
}

// podWith returns the pod that runs a container of the given name, once one does.
func podWith(t *testing.T, c *cluster.Cluster, node *cluster.Node, namespace, container string) *pod {
	t.Helper()
	p := &pod{t: t, cluster: c, name: container, shell: node.PodWith(namespace, container)}
	p.await("true")
	return p
}

// output returns what script prints.
func (p *pod) output(script string) string {
	p.t.Helper()
	out, err := p.shell.Run(p.t.Context(), script)
	must(p.t, err)
	return strings.TrimSpace(out)
}

// await waits until script succeeds.
func (p *pod) await(script string) {
	p.t.Helper()
	must(p.t, p.cluster.Eventually(p.t.Context(), "pod "+p.name+" can run: "+script, func(ctx context.Context) error {
		_, err := p.shell.Run(ctx, script)
		return err
	}))
}

// awaitOutput waits until script prints text, among whatever else.
func (p *pod) awaitOutput(script, text string) {
	p.t.Helper()
	awaitText(p.t, p.cluster, script+" in pod "+p.name, text, func(ctx context.Context) (string, error) { return p.shell.Run(ctx, script) })
}

// run runs script in each of dirs.
func (p *pod) run(script string, dirs ...string) {
	p.t.Helper()
	for _, dir := range dirs {
		_, err := p.shell.Run(p.t.Context(), "cd "+dir+"\n"+script)
		must(p.t, err)
	}
}

// untar unpacks archive into each of dirs.
func (p *pod) untar(archive []byte, dirs ...string) {
	p.t.Helper()
	for _, dir := range dirs {
		cmd := p.cluster.Command(p.t.Context(), "kubectl", "exec", "--stdin", p.name, "--", "tar", "-x", "-C", dir)
		// Over WebSockets, kubectl gives up on a reader that falls a minute behind.
		cmd.Stdin, cmd.Env = bytes.NewReader(archive), append(cmd.Environ(), "KUBECTL_REMOTE_COMMAND_WEBSOCKETS=false")
		if out, err := cmd.CombinedOutput(); err != nil {
			p.t.Fatalf("unpacking into %s of pod %s: %v: %s", dir, p.name, err, out)
		}
	}
}

// exitAndAwaitRestart makes the container exit, and waits for the next one.
func (p *pod) exitAndAwaitRestart() {
	p.t.Helper()
	ctx := p.t.Context()
	before, err := p.shell.Restarts(ctx)
	must(p.t, err)
	// This shell may die with its container, so only the restart shows success.
	_, killErr := p.shell.Run(ctx, "kill 1")
	must(p.t, p.cluster.Eventually(ctx, "the container has restarted", func(ctx context.Context) error {
		after, err := p.shell.Restarts(ctx)
		if err == nil && after == before {
			return errors.Join(errors.New("it has not exited"), killErr)
		}
		return err
	}))
}

// describeTree prints the name, type, mode, owner and link target of everything
// below the working directory, and reads every file to print its hash.
const describeTree = `
	find . -mindepth 1 -exec stat -c '%N %A %u:%g' {} + | sort
	find . -type f -exec sha256sum {} + | sort -k 2`

func (p *pod) readTree(ctx context.Context, dir string) (string, error) {
	return p.shell.Run(ctx, "cd "+dir+describeTree)
}

func (p *pod) tree(dir string) string {
	p.t.Helper()
	tree, err := p.readTree(p.t.Context(), dir)
	must(p.t, err)
	return tree
}

// wantLikePlain checks that dir holds, right now, exactly what the plain directory holds.
func (p *pod) wantLikePlain(dir string) {
	p.t.Helper()
	if err := diffTrees(p.tree(plain), p.tree(dir)); err != nil {
		p.t.Fatalf("%s in pod %s: %v", dir, p.name, err)
	}
}

// awaitLikePlain waits until dir holds exactly what the plain directory holds.
func (p *pod) awaitLikePlain(dir string) {
	p.t.Helper()
	p.awaitTree(dir, p.tree(plain))
}

func (p *pod) awaitTree(dir, want string) {
	p.t.Helper()
	must(p.t, p.cluster.Eventually(p.t.Context(), "pod "+p.name+" has caught up", func(ctx context.Context) error {
		got, err := p.readTree(ctx, dir)
		if err != nil {
			return err
		}
		return diffTrees(want, got)
	}))
}

func diffTrees(want, got string) error {
	if want == got {
		return nil
	}
	return fmt.Errorf("the trees differ (-want +got):\n%.4000s", cmp.Diff(want, got))
}

// goSource returns directories of the Go toolchain's src/ as a tar file.
func goSource(t *testing.T, dirs ...string) []byte {
	t.Helper()
	goroot, err := exec.CommandContext(t.Context(), "go", "env", "GOROOT").Output()
	must(t, err)
	tar := exec.CommandContext(t.Context(), "tar", append([]string{"--create", "--dereference", "--file=-"}, dirs...)...)
	tar.Dir = filepath.Join(strings.TrimSpace(string(goroot)), "src")
	archive, err := tar.Output()
	must(t, err)
	return archive
}
