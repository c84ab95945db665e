package follow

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
}

// Subscription is the callback to ask Vice for.
type Subscription struct {
	Kind coherence.Callback
	// Since and Objects are for file callbacks.
	Since   uint64
	Objects []tree.ID
}

func (f *Follower) wantedCallback() coherence.Callback {
	switch mode := f.meta.Totals().Volume.Settings.Coherence; mode {
	case protocol.ValidateOnOpen:
		if !f.config.Mount.KernelCaches() && !f.meta.Totals().IsHoarding {
			return coherence.NoCallback
		}
		fallthrough
	case protocol.VolumeCallbacks:
		return coherence.VolumeCallback
	default:
		c := f.choice.Choice
		c.Calm = time.Since(f.choice.since)
		return c.Next(f.belief, f.meta.Totals().Watched, mode == protocol.FileCallbacks)
	}
}

// Subscribe chooses a callback. Hear must get its notices, and no more of an earlier one's.
func (f *Follower) Subscribe() (s Subscription, err error) {
	f.meta.Lock()
	defer f.meta.Unlock()
	s = Subscription{Kind: f.wantedCallback(), Since: f.belief.Stamp}
	f.choice.Choice, f.choice.since = coherence.Choice{Held: s.Kind}, time.Now()
	f.config.Mount.SetKernelCaches(s.Kind != coherence.NoCallback)
	if f.belief.Subscribe(s.Kind == coherence.FileCallbacks); f.belief.Files {
		err = f.meta.View(func(c *cache.Cache) error {
			s.Objects = c.Watched()
			return nil
		})
	}
	return s, err
}

// Callback returns the kind of callback that is held. The caller holds the lock, if only to read.
func (f *Follower) Callback() coherence.Callback { return f.choice.Held }

// WantsAnotherCallback reports whether it is time to Subscribe again.
func (f *Follower) WantsAnotherCallback() bool {
	f.meta.RLock()
	defer f.meta.RUnlock()
	return f.wantedCallback() != f.choice.Held
}

// Suspect ends the node's trust in its cache until a new callback has checked the stamp.
func (f *Follower) Suspect() {
	f.meta.Lock()
	defer f.meta.Unlock()
	f.belief.Suspect()
	f.choice.Choice = coherence.Choice{}
	f.RemoteChanged.Raise()
}

// Hear takes in a notice of the callback.
func (f *Follower) Hear(b protocol.Break) error {
	return f.believe(func(c *cache.Cache, belief *coherence.Belief) {
		if f.choice.Held == coherence.FileCallbacks {
			f.choice.since = time.Now()
		}
		f.noteState(c, b.Volume)
		// File callbacks cover objects where programs see them, not where deferred changes put them.
		if c.Totals.Switch.IsPending() {
			b.Quiet = b.Since
		}
		belief.Hear(b.Notice)
	})
}
