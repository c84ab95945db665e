//go:build e2e

package e2e

import (
	"testing"

	"github.com/kubecoda/kubecoda/test/cluster"
)

func TestMain(m *testing.M) {
	cluster.Init()
	m.Run()
}

// install returns a new cluster with the chart installed.
func install(t *testing.T) *cluster.Cluster {
	t.Helper()
	c := cluster.ForTest(t, "../..")
	must(t, c.InstallChart(t.Context()))
	return c
}

func kubectl(t *testing.T, c *cluster.Cluster, args ...string) {
	t.Helper()
	_, err := c.Kubectl(t.Context(), args...)
	must(t, err)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
