package vice

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/vice/internal/fsm"
	"github.com/kubecoda/kubecoda/vice/internal/replica"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// listedProblems bounds Report.Problems.
const listedProblems = 1000

// Report is what a check of a data directory has found.
type Report struct {
	Volumes int64 `json:"volumes"`
	Objects int64 `json:"objects"`
	Chunks  int64 `json:"chunks"`
	// Digest is the same on members that hold the same volumes in the same state.
	Digest string `json:"digest"`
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

// Check reads everything in the data directory of a stopped server. It changes
// only what a start would, and notes damaged chunks for the server to repair.
func Check(ctx context.Context, dataDir string, logger *slog.Logger) (report Report, err error) {
	d, err := openExistingData(dataDir, logger)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, d.close()) }()
	report.Problems = []string{}
	report.try("the store", d.db.Verify)
	report.try("the index of the chunks", d.chunks.Index().Verify)
	report.try("the Raft log", func() error { return replica.Inspect(d.db, d.dir.Path) })
	report.try("the chunks", func() error { return d.checkChunks(ctx, &report) })
	report.try("the volumes", func() error { return d.checkVolumes(ctx, &report) })
	return report, ctx.Err()
}

func (r *Report) try(what string, check func() error) {
	if err := check(); err != nil {
		r.add("cannot read %s: %v", what, err)
	}
}

func (d *data) checkChunks(ctx context.Context, report *Report) error {
	ids, err := d.chunks.Pools()
	for _, id := range ids {
		pool, err := d.chunks.Pool(id)
		if err != nil {
			return err
		}
		chunks, damaged, err := pool.Verify(ctx, func(int64) error { return nil })
		if err != nil {
			return err
		}
		if report.Chunks += chunks; damaged > 0 {
			report.add("%d of the chunks in pool %s are damaged", damaged, id)
		}
	}
	return err
}

func (d *data) checkVolumes(ctx context.Context, report *Report) error {
	return d.db.Snapshot(nil, func(tx *kv.Tx) (err error) {
		if report.Digest, err = fsm.Digest(tx); err != nil {
			return err
		}
		for v := range volume.All(tx) {
			state := v.State()
			report.Volumes, report.Objects = report.Volumes+1, report.Objects+state.Objects
			v.Check(func(problem string) { report.add("volume %s: %s", state.Name, problem) })
			if err := d.checkContents(ctx, v, report); err != nil {
				return err
			}
		}
		return nil
	})
}

// checkContents names the files whose contents this member lacks.
func (d *data) checkContents(ctx context.Context, v *volume.Volume, report *Report) error {
	pool, err := d.chunks.Pool(v.Pool())
	if err != nil {
		return err
	}
	lacking := map[content.Ref]bool{} // true until a file is found to have it
	for ref := range v.Contents(0) {
		has, err := pool.Holds(ctx, []content.Ref{ref})
		if err != nil {
			return err
		}
		if !has[0] {
			lacking[ref] = true
		}
	}
	if len(lacking) == 0 {
		return nil
	}
	for file := range v.Files() {
		if _, lacks := lacking[file.Content]; lacks {
			report.add("volume %s: the contents of %s are not whole on this member", v.State().Name, printable.Name(v.Path(file)))
			lacking[file.Content] = false
		}
	}
	for ref, unnamed := range lacking {
		if unnamed {
			report.add("volume %s: version %s, kept for a conflict or a merge, is not whole on this member", v.State().Name, ref.Hash)
		}
	}
	return nil
}
