// Package kubectl tests what people watch a cluster with: `kubectl coda`, the alerts
// and the dashboard. The API server is real, and the tests play the nodes.
package kubectl
