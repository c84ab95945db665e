// Package reconcile keeps Venus in step with the catalog, whether or not pods use
// its volumes: their addresses, their hoards, and their end.
package reconcile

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
	"github.com/kubecoda/kubecoda/csi/internal/monitor"
	"github.com/kubecoda/kubecoda/csi/internal/publisher"
	"github.com/kubecoda/kubecoda/csi/internal/retryqueue"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/venus"
)

const (
	attachTimeout = time.Minute
	lastRetry     = time.Minute
)

// Config holds what a reconciler works with.
type Config struct {
	Venus     *venus.Venus
	Catalog   *catalog.Catalog
	Owners    *catalog.Owners
	Publisher *publisher.Publisher
	Monitor   *monitor.Monitor
	Log       *slog.Logger
}

// Reconciler is safe for concurrent use, and no volume waits for another.
type Reconciler struct {
	Config

	queue *retryqueue.Queue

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
	profiles []hoardspec.Profile
	entries  int
	deleting bool
	// refused says why Venus cannot take other profiles, by their names.
	refused map[string]string
}

// New returns a reconciler that starts from the catalog's present contents.
func New(cfg Config) *Reconciler {
	r := &Reconciler{Config: cfg, queue: retryqueue.New(lastRetry), keepUntil: make(map[string]time.Time)}
	r.Refresh()
	return r
}

// Refresh takes note of a change to the catalog. It does not wait.
func (r *Reconciler) Refresh() {
	r.mu.Lock()
	defer r.mu.Unlock()
	old, wasCurrent := r.wishes, r.isCurrent
	r.isCurrent = r.Catalog.IsCurrent()
	r.wishes = wishesOf(r.Catalog.Volumes())
	for name, wishes := range r.wishes {
		if delete(r.keepUntil, name); r.isCurrent != wasCurrent || !reflect.DeepEqual(wishes, old[name]) {
			r.queue.Add(name)
		}
	}
	for _, name := range slices.Concat(r.Venus.Volumes(), slices.Collect(maps.Keys(old))) {
		if _, listed := r.wishes[name]; !listed {
			r.noteAbsence(name, old[name])
			r.queue.Add(name)
		}
	}
}

// Retry is for when what has failed may succeed. It does not wait.
func (r *Reconciler) Retry() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for name := range r.wishes {
		r.queue.Add(name)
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
			} else if w.entries+len(profile.Entries) > hoardspec.MaxEntries {
				w.refused[profile.Name] = fmt.Sprintf("the volume's profiles have over %d entries together on this node", hoardspec.MaxEntries)
			} else {
				w.entries += len(profile.Entries)
				w.profiles = append(w.profiles, profile)
			}
		}
	}
	return wishes
}

// Failure says why Venus is not in step with the catalog about a volume.
func (r *Reconciler) Failure(volume string) error { return r.queue.Failure(volume) }

// Refusal says why a profile of a volume is not given to Venus, or is empty.
func (r *Reconciler) Refusal(volume catalog.Place, profile string) string {
	if err := r.Owners.Check(volume); err != nil {
		return err.Error()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, w := range r.wishes[volume.Name] {
		if w.place.Group == volume.Group {
			return w.refused[profile]
		}
	}
	return ""
}

// Run works until ctx ends.
func (r *Reconciler) Run(ctx context.Context) {
	r.queue.Run(ctx, r.tend, func(volume string, err error) {
		r.Log.Warn("Cannot bring a volume up to date; will try again", "volume", volume, "error", err)
	})
}

func (r *Reconciler) tend(ctx context.Context, name string) (again time.Duration, err error) {
	r.mu.Lock()
	wishes, isCurrent := r.wishes[name], r.isCurrent
	r.mu.Unlock()
	if isCurrent && !slices.ContainsFunc(wishes, r.mayHaveName) {
		if again, err := r.retire(ctx, name); again > 0 || err != nil {
			return again, err
		}
	}
	for _, w := range wishes {
		if r.mayHaveName(w) {
			err = errors.Join(err, r.grant(ctx, w))
		}
	}
	return 0, err
}

func (r *Reconciler) mayHaveName(w wish) bool { return r.Owners.Check(w.place) == nil }

func (r *Reconciler) grant(ctx context.Context, w wish) error {
	isKnown := slices.Contains(r.Venus.Volumes(), w.place.Name)
	if !isKnown && len(w.profiles) == 0 {
		return nil
	}
	err := r.Owners.Claim(w.place)
	switch {
	case err != nil:
	case !isKnown:
		ctx, cancel := context.WithTimeout(ctx, attachTimeout)
		defer cancel()
		err = r.Venus.Attach(ctx, w.place.ForVenus())
	case len(w.place.Servers) > 0:
		err = r.Venus.SetServers(w.place.ForVenus())
	}
	if err == nil {
		_, err = control.SetProfiles.Do(ctx, r.Monitor.Client(w.place.Name), w.profiles)
	}
	return err
}
