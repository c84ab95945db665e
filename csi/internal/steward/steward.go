// Package steward keeps Venus in step with the catalog, whether or not pods use
// its volumes: their addresses, their hoards, and their end.
package steward

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/csi/internal/chores"
	"github.com/kubecoda/kubecoda/csi/internal/monitor"
	"github.com/kubecoda/kubecoda/csi/internal/publisher"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/hoarding"
	"github.com/kubecoda/kubecoda/venus"
)

const (
	attachTimeout = time.Minute
	lastRetry     = time.Minute
)

// Config holds what a steward works with.
type Config struct {
	Venus     *venus.Venus
	Catalog   *catalog.Catalog
	Owners    *catalog.Owners
	Publisher *publisher.Publisher
	Monitor   *monitor.Monitor
	Log       *slog.Logger
}

// Steward is safe for concurrent use, and no volume waits for another.
type Steward struct {
	Config

	queue *chores.Queue

	mu sync.Mutex
	// wishes are by the names that volumes have at Vice, one for each group that has such a volume.
	wishes map[string][]wish
	// isCurrent is set if the wishes are the API server's, and not only the disk's.
	isCurrent bool
	// keepUntil is how long volumes that have left the catalog may go on sending their changes.
	keepUntil map[string]time.Time
}

// wish is what the catalog asks of one volume.
type wish struct {
	place    catalog.Place
	profiles []hoarding.Profile
	entries  int
	deleting bool
	// refused says why Venus cannot take other profiles, by their names.
	refused map[string]string
}

// New returns a steward that starts from the catalog's present contents.
func New(cfg Config) *Steward {
	s := &Steward{Config: cfg, queue: chores.New(lastRetry), keepUntil: make(map[string]time.Time)}
	s.Refresh()
	return s
}

// Refresh takes note of a change to the catalog. It does not wait.
func (s *Steward) Refresh() {
	s.mu.Lock()
	defer s.mu.Unlock()
	old, wasCurrent := s.wishes, s.isCurrent
	s.isCurrent = s.Catalog.IsCurrent()
	s.wishes = wishesOf(s.Catalog.Volumes())
	for name, wishes := range s.wishes {
		if delete(s.keepUntil, name); s.isCurrent != wasCurrent || !reflect.DeepEqual(wishes, old[name]) {
			s.queue.Add(name)
		}
	}
	for _, name := range slices.Concat(s.Venus.Volumes(), slices.Collect(maps.Keys(old))) {
		if _, listed := s.wishes[name]; !listed {
			s.noteAbsence(name, old[name])
			s.queue.Add(name)
		}
	}
}

// Retry is for when what has failed may succeed. It does not wait.
func (s *Steward) Retry() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name := range s.wishes {
		s.queue.Add(name)
	}
}

// wishesOf leaves out each profile that would make Venus refuse them all.
func wishesOf(volumes catalog.Volumes) map[string][]wish {
	wishes := make(map[string][]wish)
	for _, key := range slices.Sorted(maps.Keys(volumes)) {
		volume := volumes[key]
		i := slices.IndexFunc(wishes[volume.Name], func(w wish) bool { return w.place.Group == volume.Group })
		if i < 0 {
			i = len(wishes[volume.Name])
			wishes[volume.Name] = append(wishes[volume.Name], wish{place: volume.Place, refused: make(map[string]string)})
		}
		w := &wishes[volume.Name][i]
		w.deleting = w.deleting || volume.Deleting
		for _, profile := range volume.Profiles {
			if _, err := profile.Complete(); err != nil {
				w.refused[profile.Name] = err.Error()
			} else if w.entries+len(profile.Entries) > hoarding.MaxEntries {
				w.refused[profile.Name] = fmt.Sprintf("the volume's profiles have over %d entries together on this node", hoarding.MaxEntries)
			} else {
				w.entries += len(profile.Entries)
				w.profiles = append(w.profiles, profile)
			}
		}
	}
	return wishes
}

// Failure says why Venus is not in step with the catalog about a volume.
func (s *Steward) Failure(volume string) error { return s.queue.Failure(volume) }

// Refusal says why a profile of a volume is not given to Venus, or is empty.
func (s *Steward) Refusal(volume catalog.Place, profile string) string {
	if err := s.Owners.Check(volume); err != nil {
		return err.Error()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range s.wishes[volume.Name] {
		if w.place.Group == volume.Group {
			return w.refused[profile]
		}
	}
	return ""
}

// Run works until ctx ends.
func (s *Steward) Run(ctx context.Context) {
	s.queue.Run(ctx, s.tend, func(volume string, err error) {
		s.Log.Warn("Cannot bring a volume up to date; will try again", "volume", volume, "error", err)
	})
}

func (s *Steward) tend(ctx context.Context, name string) (again time.Duration, err error) {
	s.mu.Lock()
	wishes, isCurrent := s.wishes[name], s.isCurrent
	s.mu.Unlock()
	if isCurrent && !slices.ContainsFunc(wishes, s.mayHaveName) {
		if again, err := s.retire(ctx, name); again > 0 || err != nil {
			return again, err
		}
	}
	for _, w := range wishes {
		if s.mayHaveName(w) {
			err = errors.Join(err, s.grant(ctx, w))
		}
	}
	return 0, err
}

func (s *Steward) mayHaveName(w wish) bool { return s.Owners.Check(w.place) == nil }

func (s *Steward) grant(ctx context.Context, w wish) error {
	isKnown := slices.Contains(s.Venus.Volumes(), w.place.Name)
	if !isKnown && len(w.profiles) == 0 {
		return nil
	}
	err := s.Owners.Claim(w.place)
	switch {
	case err != nil:
	case !isKnown:
		ctx, cancel := context.WithTimeout(ctx, attachTimeout)
		defer cancel()
		err = s.Venus.Attach(ctx, w.place.ForVenus())
	case len(w.place.Servers) > 0:
		err = s.Venus.SetServers(w.place.ForVenus())
	}
	if err == nil {
		_, err = control.SetProfiles.Do(ctx, s.Monitor.Client(w.place.Name), w.profiles)
	}
	return err
}
