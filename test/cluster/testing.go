package cluster

import (
	"context"
	"os"
	"testing"
)

// ForTest starts a cluster from the checkout at repo and removes it when the test
// ends. After a failure it logs [Cluster.Diagnose] first, and with KEEP_CLUSTER
// set it leaves the cluster up. Without root the test is skipped, except in CI.
func ForTest(t *testing.T, repo string) *Cluster {
	t.Helper()
	skipWithoutRoot(t)
	c, err := Up(t.Context(), Config{Name: "e2e", Repo: repo})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		finish := c.Close
		if t.Failed() {
			t.Log(c.Diagnose(context.Background()))
			if os.Getenv("KEEP_CLUSTER") != "" {
				t.Log(c.Usage())
				finish = c.Keep
			}
		}
		if err := finish(); err != nil {
			t.Error(err)
		}
	})
	return c
}

func skipWithoutRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 && os.Getenv("CI") != "true" {
		t.Skip(errNotRoot)
	}
}
