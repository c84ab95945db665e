//go:build e2e

package e2e

import (
	"context"
	"errors"
	"strings"
	"testing"
)

func TestSamplesWorkAsWritten(t *testing.T) {
	c := install(t)
	kubectl(t, c, "apply", "--kustomize=config/samples")

	must(t, c.Eventually(t.Context(), "the reader prints the writer's clock", func(ctx context.Context) error {
		log, err := c.Kubectl(ctx, "logs", "reader")
		if err == nil && !strings.Contains(log, " UTC ") {
			return errors.New("no date in: " + log)
		}
		return err
	}))

	// A pod is gone only once its volume has been unpublished.
	kubectl(t, c, "delete", "pod", "reader", "writer", "--timeout=2m")
}
