package volume

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/scrub"
)

// Census counts what a check has met.
type Census struct {
	Objects, Files, Records int64
	// Unsettled counts the files that a crash has left for the next start to see to.
	Unsettled int64
}

// Inspect reads all that a cache has of a volume that is not open, and reports what
// is wrong. It changes one thing: the next start drops the damaged copies.
func Inspect(ctx context.Context, db *kv.DB, id tree.ID, blobs blob.Dir, report func(problem string)) (census Census, err error) {
	err = db.Update(metadata.Scope(id), func(tx *kv.Tx) error {
		totals, found := cache.ReadTotals(tx)
		if !found {
			report("the cache has lost it")
			return nil
		}
		c := cache.Open(tx, totals, nil, nil)
		census.Objects, census.Records = c.Check(report), c.Log.Extent().Count
		isMarked := map[tree.ID]bool{}
		for _, node := range c.Writing() {
			if e := c.ByNode(node); e != nil {
				isMarked[e.ID()] = true
			}
		}
		doubted := c.Doubted()
		for file, held := range c.Copies(tree.ID{}) {
			census.Files++
			switch problem := inspectCopy(ctx, blobs, held); {
			case ctx.Err() != nil:
				return ctx.Err()
			case problem == "":
			case isMarked[file] || db.LastRun() == kv.PowerLost || !held.Unsent && held.Blob <= doubted:
				census.Unsettled++
			case held.Unsent:
				report(fmt.Sprintf("%s has changes that Vice lacks, and its blob %s; write or remove the file", c.Describe(file), problem))
			default:
				report(fmt.Sprintf("the copy of %s %s; the next start drops it", c.Describe(file), problem))
				c.SetDoubted(totals.LastNumber)
			}
		}
		return nil
	})
	return census, err
}

func inspectCopy(ctx context.Context, blobs blob.Dir, held cache.Copy) (problem string) {
	switch state, err := blobs.State(held.Blob); {
	case errors.Is(err, fs.ErrNotExist):
		return "is missing"
	case err != nil:
		return fmt.Sprintf("cannot be read (%v)", err)
	case state.Size != held.Size:
		return fmt.Sprintf("has %d bytes instead of %d", state.Size, held.Size)
	case !held.Unsent && held.Extends.IsZero() && !scrub.HoldsVersion(ctx, blobs, held, state.Size):
		return "is corrupt"
	}
	return ""
}
