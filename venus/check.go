package venus

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// listedProblems bounds Report.Problems.
const listedProblems = 1000

// Report is what a check of a cache has found.
type Report struct {
	Volumes int64 `json:"volumes"`
	Objects int64 `json:"objects"`
	// Files counts those whose contents are cached.
	Files          int64 `json:"files"`
	PendingRecords int64 `json:"pendingRecords"`
	// Unsettled counts the files that a crash has left for the next start to see to.
	Unsettled int64 `json:"unsettled"`
	// Problems lists the first thousand; Unlisted counts the rest.
	Problems []string `json:"problems"`
	Unlisted int64    `json:"unlisted"`
}

func (r *Report) add(format string, args ...any) {
	if len(r.Problems) < listedProblems {
		r.Problems = append(r.Problems, fmt.Sprintf(format, args...))
	} else {
		r.Unlisted++
	}
}

// Check reads everything in a cache that no Venus is using. It changes only what a
// start would, and notes damaged copies for the next start to drop.
func Check(ctx context.Context, cacheDir string, logger *slog.Logger) (report Report, err error) {
	if _, err := os.Stat(filepath.Join(cacheDir, datadir.StampName)); errors.Is(err, os.ErrNotExist) {
		return report, fmt.Errorf("%q is not a cache directory that Venus has used", cacheDir)
	}
	dir, err := datadir.Claim(cacheDir, cacheFormat)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, dir.Release()) }()
	report.Problems = []string{}
	for _, aside := range dir.Aside() {
		report.add("%s", describeAside(aside))
	}
	s, err := openSoundStore(dir, logger)
	if err == nil {
		if err = s.Verify(); err == nil {
			err = s.checkVolumes(ctx, &report)
		}
		err = errors.Join(err, s.Close())
	}
	if errors.Is(err, kv.ErrDamaged) {
		report.add("%v; the next start sets it aside, and keeps what precedes the damage", err)
		return report, nil
	}
	return report, err
}

func (s *store) checkVolumes(ctx context.Context, report *Report) error {
	return s.View(registryScope, func(tx *kv.Tx) error {
		for name, known := range registry.Scan(tx, nil, nil) {
			blobs := blob.Dir(filepath.Join(s.dir.Path, filesName, known.ID.String()))
			census, err := volume.Inspect(ctx, s.DB, known.ID, blobs, func(problem string) { report.add("volume %s: %s", name, problem) })
			if err != nil {
				return err
			}
			report.Volumes++
			report.Objects, report.Files = report.Objects+census.Objects, report.Files+census.Files
			report.PendingRecords, report.Unsettled = report.PendingRecords+census.Records, report.Unsettled+census.Unsettled
		}
		return nil
	})
}
