//go:build e2e

package e2e

import "testing"

func TestSamplesWorkAsWritten(t *testing.T) {
	c := install(t)
	kubectl(t, c, "apply", "--kustomize=config/samples")
	awaitOutput(t, c, " UTC ", "logs", "reader")

	// A pod is gone only once its volume has been unpublished.
	kubectl(t, c, "delete", "pod", "reader", "writer", patiently)
}
