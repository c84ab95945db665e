// Package e2e tests KubeCoda as it is installed: the image and the chart, on the
// real cluster of package cluster. Run it with `make e2e`.
//
// outage_test.go is the model for a test. They all share the cluster, so each keeps to
// names of its own, and one that disturbs a node gets its own from addNode. Wait with
// Cluster.Wait or Cluster.Eventually. A failed test logs the cluster's objects, events
// and container logs.
package e2e
