package files

import (
	"cmp"
	"context"

	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// author is the name that a copy's changes bear, unless the certificate gives one.
const author = "cp"

// failIfSettled runs write, and returns transfer.ErrOtherWriter if a resolver has chosen between
// one of its versions and another writer's. A commit's outcome does not tell of that.
func failIfSettled(ctx context.Context, v *transfer.Volume, write func() error) error {
	if len(v.State.Settings.Resolvers) == 0 {
		return write()
	}
	before, err := settledRecords(ctx, v)
	if err != nil {
		return err
	}
	if err := write(); err != nil {
		return err
	}
	after, err := settledRecords(ctx, v)
	for record := range after {
		if !before[record] {
			return transfer.ErrOtherWriter
		}
	}
	return err
}

// settledRecords returns this user's writes that a resolver has decided about.
func settledRecords(ctx context.Context, v *transfer.Volume) (map[tree.ID]bool, error) {
	conflicts, err := v.Conflicts(ctx)
	records := map[tree.ID]bool{}
	for _, c := range conflicts {
		if c.Kind == protocol.BothWrote && c.State == protocol.Settled && c.LocalNode == cmp.Or(v.State.Caller, author) {
			records[c.Record.ID] = true
		}
	}
	return records, err
}
