package protocol

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/tree"
)

// CommitWithin is Commit with other limits on one commit.
func CommitWithin(ctx context.Context, vice Service, volume tree.ID, batch Batch, records, bytes int) (Outcome, error) {
	return committer{vice: vice, volume: volume, maxRecords: records, maxBytes: bytes}.commit(ctx, batch)
}
