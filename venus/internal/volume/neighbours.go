package volume

import (
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// Neighbours are the other nodes of a site that have the volume.
type Neighbours interface {
	// Before returns a source that asks vice only for what no neighbour has.
	Before(vice content.Source) content.Source
	// Without runs call with a Vice that cannot be reached, so that only neighbours
	// serve it. If there are none it fails at once.
	Without(ctx context.Context, call func(context.Context, protocol.Service) error) error
	// List returns the entries of a directory as the best informed neighbour has them.
	List(ctx context.Context, dir tree.ID) ([]tree.Object, error)
}

// isUpToNeighbours reports whether a call has failed for want of Vice alone.
func (v *Volume) isUpToNeighbours(ctx context.Context, failure error) bool {
	return v.config.Neighbours != nil && errors.Is(failure, protocol.ErrUnavailable) && ctx.Err() == nil
}

// ask runs work against Vice, or else with the neighbours alone.
func (v *Volume) ask(ctx context.Context, work func(context.Context, protocol.Service) error) error {
	err := v.config.Uplink.Do(ctx, work)
	if v.isUpToNeighbours(ctx, err) {
		if failure := v.config.Neighbours.Without(ctx, work); !errors.Is(failure, protocol.ErrUnavailable) {
			return failure
		}
	}
	return err
}

// orBorrow lists a directory from a neighbour, if failure says that Vice could not.
func (v *Volume) orBorrow(ctx context.Context, dir tree.ID, failure error) error {
	if !v.isUpToNeighbours(ctx, failure) {
		return failure
	}
	children, err := v.config.Neighbours.List(ctx, dir)
	if err != nil {
		return failure
	}
	return v.believe(func(c *cache.Cache, _ *coherence.Belief) { c.Borrow(dir, children) })
}

// State returns the volume as Vice last reported it.
func (v *Volume) State() protocol.Volume {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return v.totals.Volume
}

// Lend returns the entries of a directory as Vice had them at stamp, for a neighbour.
func (v *Volume) Lend(dir tree.ID) (listing protocol.Listing, isKnown bool, err error) {
	err = v.read(func(c *cache.Cache) error {
		listing.Stamp = c.Totals.Stamp
		listing.Objects, isKnown = c.Lend(dir)
		return nil
	})
	return listing, isKnown, err
}

// Confirm replaces all that was borrowed from neighbours with what Vice says.
func (v *Volume) Confirm(ctx context.Context, vice protocol.Service) error {
	for {
		var ids []tree.ID
		err := v.read(func(c *cache.Cache) error {
			ids = c.Borrowed(protocol.MaxValidations / 8)
			return nil
		})
		if err != nil || len(ids) == 0 {
			return err
		}
		if err := v.confirm(ctx, vice, ids); err != nil {
			return err
		}
	}
}

func (v *Volume) confirm(ctx context.Context, vice protocol.Service, ids []tree.ID) error {
	versions := make([]protocol.Version, len(ids))
	for i, id := range ids {
		versions[i].Object = id
	}
	truth, err := vice.Validate(ctx, v.config.ID, versions, v.newestSeen())
	if err != nil {
		return err
	}
	var relist []tree.ID
	err = v.believe(func(c *cache.Cache, belief *coherence.Belief) {
		relist = c.Correct(truth.Objects)
		belief.Fill(truth.Stamp)
	})
	for _, dir := range relist {
		if err == nil {
			err = v.list(ctx, vice, dir)
		}
	}
	if err != nil {
		return err
	}
	return v.write(func(c *cache.Cache) error {
		c.Confirm(ids)
		return nil
	})
}
