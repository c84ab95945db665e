package protocol

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/tree"
)

// Commit sends a batch and returns its outcome. After a failure, call it again
// with the same batch.
func Commit(ctx context.Context, vice Service, volume tree.ID, batch Batch) (Outcome, error) {
	return vice.Reintegrate(ctx, volume, batch)
}
