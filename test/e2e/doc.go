// Package e2e tests KubeCoda as it is installed: the image and the chart, on the
// real cluster of package cluster. Run it with `make e2e`.
package e2e
