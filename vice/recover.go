package vice

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/vice/internal/replica"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// Recover makes the stopped member in dataDir the only voter of its group, after
// a majority of the members has been lost for good. Commits that it never got
// are lost, so every node will check all that it has cached. The report names
// the files whose contents the member lacks.
func Recover(ctx context.Context, dataDir string, logger *slog.Logger) (report Report, err error) {
	d, err := openExistingData(dataDir, logger)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, d.close()) }()
	err = replica.Recover(d.db, d.dir.Path, func(tx *kv.Tx) error {
		for v := range volume.All(tx) {
			v.Leap()
		}
		return nil
	})
	if err != nil {
		return report, fmt.Errorf("data directory %q: %w", dataDir, err)
	}
	return report, d.checkVolumes(ctx, &report)
}
