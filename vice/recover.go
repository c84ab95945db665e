package vice

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/kubecoda/kubecoda/vice/internal/replica"
)

// Recover makes the stopped member in dataDir the only voter of its group, after
// a majority of the members has been lost for good. Commits that it never got
// are lost, until the nodes that have them send them again. The report names
// the files whose contents the member lacks.
func Recover(ctx context.Context, dataDir string, logger *slog.Logger) (report Report, err error) {
	d, err := openExistingData(dataDir, logger)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, d.close()) }()
	if err := replica.Recover(d.db, d.dir.Path); err != nil {
		return report, fmt.Errorf("data directory %q: %w", dataDir, err)
	}
	return report, d.checkVolumes(ctx, &report)
}
