package venus

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/priority"
)

const (
	minCacheObjects  = 100
	minHoardInterval = time.Second
)

func (c *Config) completeHoarding() error {
	c.CacheObjects, c.HoardInterval = cmp.Or(c.CacheObjects, control.DefaultCacheObjects), cmp.Or(c.HoardInterval, control.DefaultHoardInterval)
	c.HoardWeight, c.HoardCooling = new(*cmp.Or(c.HoardWeight, new(control.DefaultHoardWeight))), cmp.Or(c.HoardCooling, control.DefaultHoardCooling)
	switch isShare := *c.HoardWeight >= 0 && *c.HoardWeight <= 1; {
	case c.CacheObjects < minCacheObjects:
		return fmt.Errorf("a cache of %d objects is too small: give it %d or more", c.CacheObjects, minCacheObjects)
	case !isShare:
		return fmt.Errorf("the hoard's weight cannot be %v: give a number from 0 to 1", *c.HoardWeight)
	case c.HoardCooling < 1:
		return fmt.Errorf("the hoard's cooling cannot be %d: give 1 or more", c.HoardCooling)
	case c.HoardInterval < minHoardInterval:
		return fmt.Errorf("%s is too short a time between hoard walks: give %s or more", c.HoardInterval, minHoardInterval)
	}
	return nil
}

func (c *Config) policy() priority.Policy {
	return priority.Policy{Weight: *c.HoardWeight, Cooling: uint64(c.HoardCooling)}
}

// routeHoard has mux answer the calls about hoards.
func (v *Venus) routeHoard(mux *http.ServeMux) {
	type none = control.None
	local(v, mux, control.GetHoard, func(_ context.Context, a *attached, _ none) (hoardspec.Report, error) { return a.hoard.Report() })
	local(v, mux, control.SetProfiles, func(_ context.Context, a *attached, profiles []hoardspec.Profile) (none, error) {
		if changed, err := a.hoard.SetProfiles(profiles); !changed {
			return none{}, err
		}
		return none{}, v.db.Sync()
	})
	local(v, mux, control.EditHoard, func(_ context.Context, a *attached, commands []hoardspec.Command) (none, error) {
		if err := a.hoard.Edit(commands); err != nil {
			return none{}, err
		}
		return none{}, v.db.Sync()
	})
	local(v, mux, control.WalkHoard, func(ctx context.Context, a *attached, _ none) (hoardspec.Report, error) {
		if err := a.hoard.Walk(ctx); err != nil {
			return hoardspec.Report{}, err
		}
		return a.hoard.Report()
	})
	local(v, mux, control.StartSpy, func(_ context.Context, a *attached, _ none) (tree.ID, error) { return a.volume.Uses.StartSpy() })
	local(v, mux, control.StopSpy, func(_ context.Context, a *attached, spy tree.ID) (hoardspec.Uses, error) {
		return a.volume.Uses.StopSpy(spy)
	})
	local(v, mux, control.GetMisses, func(_ context.Context, a *attached, _ none) (hoardspec.Uses, error) { return a.volume.Uses.Misses() })
	local(v, mux, control.ClearMisses, func(_ context.Context, a *attached, _ none) (none, error) { return none{}, a.volume.Uses.ClearMisses() })
}
