package volume

import (
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// unlistedError stops a transaction that needs all the entries of a directory.
type unlistedError struct{ dir tree.ID }

func (unlistedError) Error() string { return "a directory is not cached" }

func needListing(e *cache.Entry) error {
	if e.View().Kind == tree.Dir && !e.Listed {
		return unlistedError{e.ID()}
	}
	return nil
}

// transactor is metadata.Store's Read, its Write or the like.
type transactor func(func(*cache.Cache) error) error

// withListings runs a transaction, again after fetching each listing that it lacks.
func (v *Volume) withListings(ctx context.Context, run transactor, transaction func(*cache.Cache) error) error {
	for {
		err := run(transaction)
		unlisted, isMiss := errors.AsType[unlistedError](err)
		if !isMiss {
			return err
		}
		if err := v.Fetcher.FetchListing(ctx, unlisted.dir); err != nil {
			return err
		}
	}
}

// openMissing opens a file that has no copy as a stream, if that suits. Otherwise it
// fetches the file, or finds that something has changed, and the caller tries again.
func (v *Volume) openMissing(ctx context.Context, node Node, file tree.ID, access Access) (opened Opened, isOpen bool, err error) {
	var pages uint64
	err = v.Fetcher.ServeFileMiss(ctx, file, func() (err error) {
		if !access.Write {
			pages, isOpen, err = v.streams.Open(ctx, node, access.NoFollow, false)
		}
		if isOpen || err != nil {
			return err
		}
		err = v.Fetcher.Fetch(ctx, file)
		if access.Write || !datadir.IsFull(err) {
			return err
		}
		v.NoteFailure(err)
		var streamErr error
		if pages, isOpen, streamErr = v.streams.Open(ctx, node, access.NoFollow, true); isOpen || streamErr != nil {
			return streamErr
		}
		return err
	})
	if !isOpen {
		return Opened{}, false, err
	}
	return Opened{Access: access, Blob: pages}, true, nil
}

// checkStream fails if the blob of node cannot take over from its stream. The caller holds the lock.
func (v *Volume) checkStream(node Node) error {
	wanted, err := v.streams.Check(node)
	if err == nil && !wanted.IsZero() {
		return wantedError{file: wanted}
	}
	return err
}
