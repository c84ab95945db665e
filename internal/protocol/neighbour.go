package protocol

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Holding says whether a node can give a chunk. Its numbers are sent.
type Holding uint8

// The holdings, from worst to best.
const (
	Absent Holding = iota
	// Coming is a chunk that the node is fetching.
	Coming
	Held
)

// Neighbour is what a node does for the others of its site, about one volume.
type Neighbour interface {
	// Offer answers a node that wants refs. If this one is about to fetch some of
	// them too, it leaves them to a caller of lower rank.
	Offer(ctx context.Context, rank uint64, refs []content.Ref) ([]Holding, error)
	// Give returns chunks, unchecked. It waits briefly for those that are coming.
	// Those that it lacks have no bytes.
	Give(ctx context.Context, refs []content.Ref) ([]content.Chunk, error)
	// Lend returns the objects in a directory, or fails with content.ErrMissing.
	Lend(ctx context.Context, dir tree.ID) (Listing, error)
}
