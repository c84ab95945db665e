package volume

import (
	"time"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// choice is what decides the kind of callback.
type choice struct {
	coherence.Choice
	// since is when Calm began.
	since time.Time
	// kernelCaches is set if the mount has relied on callbacks. It then needs
	// them for as long as it lasts.
	kernelCaches bool
}

// Subscription is the callback to ask Vice for.
type Subscription struct {
	Kind coherence.Callback
	// Since and Objects are for file callbacks.
	Since   uint64
	Objects []tree.ID
}

func (v *Volume) wantedCallback() coherence.Callback {
	switch mode := v.totals.Volume.Settings.Coherence; mode {
	case protocol.ValidateOnOpen:
		if !v.choice.kernelCaches && !v.totals.IsHoarding {
			return coherence.NoCallback
		}
		fallthrough
	case protocol.VolumeCallbacks:
		return coherence.VolumeCallback
	default:
		c := v.choice.Choice
		c.Calm = time.Since(v.choice.since)
		return c.Next(v.belief, v.totals.Watched, mode == protocol.FileCallbacks)
	}
}

// Subscribe chooses a callback. Hear must get its notices, and no more of an earlier one's.
func (v *Volume) Subscribe() (s Subscription, err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	s = Subscription{Kind: v.wantedCallback(), Since: v.belief.Stamp}
	v.choice.Choice, v.choice.since = coherence.Choice{Held: s.Kind}, time.Now()
	v.choice.kernelCaches = v.kernel != nil && s.Kind != coherence.NoCallback
	if v.belief.Subscribe(s.Kind == coherence.FileCallbacks); v.belief.Files {
		err = v.view(func(c *cache.Cache) error {
			s.Objects = c.Watched()
			return nil
		})
	}
	return s, err
}

// WantsAnotherCallback reports whether it is time to Subscribe again.
func (v *Volume) WantsAnotherCallback() bool {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return v.wantedCallback() != v.choice.Held
}

// Suspect ends the node's trust in its cache until a new callback has checked the stamp.
func (v *Volume) Suspect() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.belief.Suspect()
	v.choice.Choice = coherence.Choice{}
	v.Doubted.Raise()
}

// Hear takes in a notice of the callback.
func (v *Volume) Hear(b protocol.Break) error {
	return v.believe(func(c *cache.Cache, belief *coherence.Belief) {
		if v.choice.Held == coherence.FileCallbacks {
			v.choice.since = time.Now()
		}
		noteState(c, b.Volume)
		belief.Hear(b.Notice)
	})
}

// heed takes in what a transaction means for coherence. The caller holds v.mu.
func (v *Volume) heed(effects cache.Effects) {
	if effects.Grown {
		v.belief.Grow()
	}
	for _, id := range effects.Outdated {
		v.outdated[id] = true
	}
	if effects.Grown || len(effects.Outdated) > 0 {
		v.Doubted.Raise()
	}
	if effects.Stirred || v.config.Space.HasTooManyObjects() {
		v.Stirred.Raise()
	}
}
