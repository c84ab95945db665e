package powerloss

import (
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/scrub"
)

// HasFilesOf reports whether the disk has the unsent files as the commits after the last
// sync describe them. rows has only what those commits wrote.
func HasFilesOf(rows *kv.DB, blobsOf func(volume tree.ID) blob.Dir) bool {
	volumes, err := metadata.Volumes(rows)
	for _, volume := range volumes {
		err = errors.Join(err, rows.View(metadata.Scope(volume), func(tx *kv.Tx) error {
			for e := range cache.LegibleEntries(tx) {
				if e.Copy.Unsent && !isProven(blobsOf(volume), e.Copy) {
					return errUnproven
				}
			}
			return nil
		}))
	}
	return err == nil
}

var errUnproven = errors.New("the disk may lack a file")

func isProven(blobs blob.Dir, held cache.Copy) bool {
	if held.Proof == nil || !blobs.Bears(held.Blob, *held.Proof) {
		return false
	}
	// What a program has appended to may have been fetched just before, and not be synced either.
	ranges, origin := held.Proof.Ranges, held.Origin
	if len(ranges) == 0 || ranges[0].From == 0 || origin == nil || len(origin.Changed) > 0 {
		return true
	}
	return scrub.HoldsVersion(context.Background(), blobs, cache.Copy{Blob: held.Blob, Content: origin.Base}, origin.Base.Size)
}
