//go:build e2e

package cluster

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

const (
	repo = "../.."

	// roleOwner is a process that starts a cluster, checks it and waits to be killed.
	roleOwner = "kubecoda-owner"
)

func TestMain(m *testing.M) {
	Init()
	if os.Args[0] == roleOwner {
		if err := runOwner(context.Background(), os.Args[1]); err != nil {
			fmt.Fprintln(os.Stderr, err)
		}
		return
	}
	m.Run()
}

// One cluster serves for both, since it takes most of a minute to start.
func TestClusterWorksAndItsKilledOwnerLeavesNothingBehind(t *testing.T) {
	const name = "e2e"
	skipWithoutRoot(t)
	before := hostState(t)

	owner := reexec(roleOwner, name)
	owner.Dir = ""
	var complaints strings.Builder
	owner.Stderr = &complaints // The janitor inherits it, so Wait waits for both.
	_, err := owner.StdinPipe()
	must(t, err)
	stdout, err := owner.StdoutPipe()
	must(t, err)
	must(t, owner.Start())
	if _, err := bufio.NewReader(stdout).ReadString('\n'); err != nil {
		t.Fatalf("the owner gave up (%v): %s", owner.Wait(), &complaints)
	}

	machines, err := runningMachines(stateDir(name))
	if len(machines) != 3 || len(traces(t, name)) < 2 {
		t.Errorf("a running cluster shows machines %v (%v) and paths %q", machines, err, traces(t, name))
	}
	if _, err := Up(t.Context(), Config{Name: name, Repo: repo}); err == nil || !strings.Contains(err.Error(), "already up") {
		t.Errorf("a second Up returned %v, want a refusal", err)
	}
	if diff := cmp.Diff(before, hostState(t)); diff != "" {
		t.Errorf("the cluster changed the host (-before +after):\n%s", diff)
	}

	must(t, owner.Process.Kill())
	if err := owner.Wait(); complaints.Len() > 0 {
		t.Errorf("after %v: %s", err, &complaints)
	}
	for _, pid := range machines {
		// A zombie has no namespaces.
		if _, err := os.Stat(fmt.Sprintf("/proc/%d/ns/net", pid)); err == nil {
			t.Errorf("machine %d still runs", pid)
		}
	}
	if left := traces(t, name); len(left) > 0 {
		t.Errorf("left behind: %q", left)
	}
}

func runOwner(ctx context.Context, name string) error {
	c, err := Up(ctx, Config{Name: name, Repo: repo})
	if err != nil {
		return err
	}
	if err := startPods(ctx, c); err != nil {
		return err
	}
	if err := checkNetwork(ctx, c); err != nil {
		return fmt.Errorf("%w\n%s", err, c.Diagnose(ctx))
	}
	fmt.Println("up")
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
}

func startPods(ctx context.Context, c *Cluster) error {
	if _, err := c.Kubectl(ctx, "apply", "--filename=test/cluster/testdata/pods.yaml"); err != nil {
		return err
	}
	return c.Wait(ctx, "condition=Ready", "pods", "--all")
}

// checkNetwork checks that kubectl reaches pods, that pods reach Services, and that
// an outage is of one node only.
func checkNetwork(ctx context.Context, c *Cluster) error {
	for _, args := range [][]string{{"logs", "web"}, {"exec", "edge", "--", "echo", "hello"}} {
		if out, err := c.Kubectl(ctx, args...); out != "hello\n" {
			return fmt.Errorf("kubectl %s printed %q (%w), want hello", args, out, err)
		}
	}
	core, edge := c.Core.Pod("default", "core"), c.Edge.Pod("default", "edge")
	for _, step := range []struct {
		change func(context.Context) error
		pod    *Pod
		// verdict is nc's.
		verdict string
	}{
		{nil, core, "connected"}, {nil, edge, "connected"},
		{c.Edge.Cut, edge, "timed out"}, {nil, core, "connected"},
		{c.Edge.Refuse, edge, "refused"},
		{c.Edge.Restore, edge, "connected"},
	} {
		if step.change != nil {
			if err := step.change(ctx); err != nil {
				return err
			}
		}
		for _, service := range []string{"10.96.0.80 80", ipv4.apiService + " 443"} {
			err := c.Eventually(ctx, service+" is "+step.verdict+" for "+step.pod.name, func(ctx context.Context) error {
				out, err := step.pod.Run(ctx, "nc -w 2 "+service+" -e echo 2>&1 && echo connected || true")
				if err == nil && !strings.Contains(out, step.verdict) {
					return fmt.Errorf("nc printed %q", out)
				}
				return err
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// traces returns the cluster's directory and cgroups, those that exist.
func traces(t *testing.T, name string) []string {
	t.Helper()
	paths, err := filepath.Glob(stateDir(name))
	must(t, err)
	must(t, filepath.WalkDir("/sys/fs/cgroup", func(path string, _ fs.DirEntry, _ error) error {
		if strings.HasSuffix(path, cgroupPath(name)) {
			paths = append(paths, path)
		}
		return nil
	}))
	return paths
}

// hostState describes what a cluster would change if it were not contained.
func hostState(t *testing.T) string {
	t.Helper()
	state, err := output(exec.CommandContext(t.Context(), "sh", "-c", `
		ip -brief link; ip -4 route; nft --stateless list ruleset
		grep kubecoda-cluster /proc/self/mountinfo
		ls -d /var/lib/kubelet /var/lib/cni /run/containerd /opt/containerd /usr/libexec/kubernetes
		cd /proc/sys; grep . net/ipv4/ip_forward net/netfilter/nf_conntrack_max \
			vm/overcommit_memory vm/panic_on_oom kernel/panic kernel/panic_on_oops kernel/keys/root_max*`))
	must(t, err)
	return state
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
