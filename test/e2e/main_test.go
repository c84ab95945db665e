//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/test/cluster"
)

const inSystem = "--namespace=" + cluster.Namespace

// patiently is for a kubectl command that waits.
var patiently = "--timeout=" + cluster.Patience.String()

var shared = cluster.Shared{
	Repo:  "../..",
	SetUp: func(ctx context.Context, c *cluster.Cluster) error { return c.InstallChart(ctx) },
}

func TestMain(m *testing.M) {
	cluster.Init()
	code := m.Run()
	if err := shared.Close(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

// install returns the cluster, with the chart installed, and runs the test in
// parallel with the others. A test keeps to names of its own, and leaves Core,
// Edge and the default group undisturbed.
func install(t *testing.T) *cluster.Cluster {
	t.Helper()
	t.Parallel()
	return shared.Get(t)
}

// addNode returns a node that is the test's to disturb. That of a test that
// fails stays, to be looked at.
func addNode(t *testing.T, c *cluster.Cluster, name string, labels map[string]string) *cluster.Node {
	t.Helper()
	node, err := c.AddNode(t.Context(), name, labels)
	must(t, err)
	t.Cleanup(func() {
		if !t.Failed() {
			must(t, node.Remove(context.Background()))
		}
	})
	return node
}

// kubectl returns what it prints.
func kubectl(t *testing.T, c *cluster.Cluster, args ...string) string {
	t.Helper()
	out, err := c.Kubectl(t.Context(), args...)
	must(t, err)
	return out
}

// awaitOutput waits until kubectl prints text, among whatever else.
func awaitOutput(t *testing.T, c *cluster.Cluster, text string, args ...string) {
	t.Helper()
	awaitText(t, c, fmt.Sprint("kubectl ", args), text, func(ctx context.Context) (string, error) { return c.Kubectl(ctx, args...) })
}

func awaitText(t *testing.T, c *cluster.Cluster, what, text string, read func(context.Context) (string, error)) {
	t.Helper()
	must(t, c.Eventually(t.Context(), fmt.Sprintf("%s prints %q", what, text), func(ctx context.Context) error {
		out, err := read(ctx)
		if err == nil && !strings.Contains(out, text) {
			err = fmt.Errorf("it printed %.2000q", out)
		}
		return err
	}))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
