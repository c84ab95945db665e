package readiness

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/printable"
)

// kubelet shows the cause of a wait in an Event only once the call has failed. It then calls
// again after a pause that doubles up to 2 minutes.
const (
	// patience is how long a call waits for a hoard that is on its way.
	patience = 5 * time.Second
	// shortPatience is for one that is not, as Venus may be just about to begin.
	shortPatience = time.Second
	// dialPatience is how long a plugin that has just started may take to reach Vice before it counts as cut off.
	dialPatience = 3 * time.Second
)

// ErrNotHoarded is what Await wraps.
var ErrNotHoarded = errors.New("waiting for this node's hoard")

// Await returns once this node has all that its profiles want of a CodaVolume, or soon says
// what it lacks. A connected node must also have reached their versions. One that cannot reach
// Vice goes by the last whole version that it has, and needs no API server either.
func (t *Tracker) Await(ctx context.Context, codaVolume string) error {
	for began := time.Now(); ; {
		lack, isComing := t.lackOf(ctx, t.Catalog.Volumes()[codaVolume])
		if lack == "" {
			return nil
		}
		if waited := time.Since(began); waited < shortPatience || isComing && waited < patience {
			select {
			case <-time.After(lookInterval):
				continue
			case <-ctx.Done():
			}
		}
		return fmt.Errorf("%w of CodaVolume %q: %s", ErrNotHoarded, codaVolume, lack)
	}
}

// lackOf says what keeps a pod from starting, if anything, and whether that is on its way.
func (t *Tracker) lackOf(ctx context.Context, volume catalog.Volume) (lack string, isComing bool) {
	if len(volume.Profiles) == 0 {
		return "no HoardProfile of that volume selects this node", false
	}
	for _, profile := range volume.Profiles {
		if refusal := t.Reconciler.Refusal(volume.Place, profile.Name); refusal != "" {
			return fmt.Sprintf("HoardProfile %s has failed: %s", profile.Name, refusal), false
		}
	}
	behind := slices.IndexFunc(volume.Profiles, func(p hoardspec.Profile) bool { return t.Version(volume.Place, p) == 0 })
	hoard, err := t.Monitor.Hoard(ctx, volume.Name)
	if cause := t.Reconciler.Failure(volume.Name); err != nil && cause != nil {
		return "the node has none of it yet: " + cause.Error(), false
	} else if err != nil {
		return "the node has none of it yet", true
	}
	for _, profile := range volume.Profiles {
		i := slices.IndexFunc(hoard.Profiles, func(p hoardspec.ProfileReport) bool { return p.Revision == profile.Revision })
		if i < 0 {
			return fmt.Sprintf("HoardProfile %s is not in force yet", profile.Name), true
		}
		if report := hoard.Profiles[i]; !report.Usable {
			return describe(report), report.Reason == hoardspec.Fetching
		}
	}
	ctx, cancel := context.WithTimeout(ctx, dialPatience)
	defer cancel()
	if behind >= 0 && t.Venus.IsInReach(ctx, volume.Name) {
		return fmt.Sprintf("a newer version of HoardProfile %s is being fetched", volume.Profiles[behind].Name), true
	}
	return "", false
}

func describe(p hoardspec.ProfileReport) string {
	text := fmt.Sprintf("HoardProfile %s has %d of the %d files known so far (%s)", p.Name, p.CachedFiles, p.WantedFiles, p.Reason)
	if p.Detail != "" {
		text += ": " + printable.Line(p.Detail)
	}
	return text
}
