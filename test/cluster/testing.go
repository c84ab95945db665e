package cluster

import (
	"context"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"testing"
)

// Shared is one cluster for many tests, which the first of them starts.
type Shared struct {
	// Repo is that of [Config].
	Repo string
	// SetUp, if not nil, runs once before any test gets the cluster.
	SetUp func(context.Context, *Cluster) error

	once    sync.Once
	cluster *Cluster
	err     error
	failed  atomic.Bool
}

// Get returns the cluster. Without root the test is skipped, except in CI.
func (s *Shared) Get(t *testing.T) *Cluster {
	t.Helper()
	skipWithoutRoot(t)
	s.once.Do(func() {
		if s.cluster, s.err = Up(t.Context(), Config{Name: "e2e", Repo: s.Repo}); s.err == nil && s.SetUp != nil {
			s.err = s.SetUp(t.Context(), s.cluster)
		}
	})
	t.Cleanup(func() {
		if t.Failed() {
			s.failed.Store(true)
		}
	})
	if s.err != nil {
		t.Fatal(s.err)
	}
	return s.cluster
}

// Close removes the cluster. If a test has failed it prints [Cluster.Diagnose]
// first, and with KEEP_CLUSTER set it then leaves the cluster up.
func (s *Shared) Close() error {
	if s.cluster == nil {
		return nil
	}
	if s.failed.Load() {
		fmt.Println(s.cluster.Diagnose(context.Background()))
		if os.Getenv("KEEP_CLUSTER") != "" {
			fmt.Println(s.cluster.Usage())
			return s.cluster.Keep()
		}
	}
	return s.cluster.Close()
}

func skipWithoutRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 && os.Getenv("CI") != "true" {
		t.Skip(errNotRoot)
	}
}
