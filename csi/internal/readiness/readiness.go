// Package readiness knows which version of a volume a node's hoard has reached, and
// whether a pod that waits for the hoard may start.
//
// That a node lacks nothing says little, since it may not have heard of a change yet. So for
// each new generation of a profile it asks Vice for the volume's version, and then waits until
// its hoard shows that version.
package readiness

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/csi/internal/monitor"
	"github.com/kubecoda/kubecoda/csi/internal/reconcile"
	"github.com/kubecoda/kubecoda/csi/internal/retryqueue"
	"github.com/kubecoda/kubecoda/csi/internal/statefile"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/venus"
)

const (
	// lookInterval is the time between two looks at Venus, which cost no traffic.
	lookInterval = 250 * time.Millisecond
	lastRetry    = time.Minute
)

// Config holds what a Tracker works with.
type Config struct {
	// Path is the file that holds the versions reached, so that they count after a restart.
	Path       string
	Venus      *venus.Venus
	Catalog    *catalog.Catalog
	Reconciler *reconcile.Reconciler
	Monitor    *monitor.Monitor
	Log        *slog.Logger
}

// Tracker is safe for concurrent use, and no volume waits for another.
type Tracker struct {
	Config

	queue *retryqueue.Queue

	mu sync.Mutex
	// asked holds the versions that Vice has named, and reached those that the hoard has shown. Both are by keyOf.
	asked, reached map[string]uint64
}

// keyOf names one generation of a profile, on one volume.
func keyOf(volume catalog.Place, profile hoardspec.Profile) string {
	return volume.Group + "/" + volume.Name + "/" + profile.Revision
}

// New returns a Tracker that starts from the catalog's present contents.
func New(cfg Config) *Tracker {
	t := &Tracker{Config: cfg, queue: retryqueue.New(lastRetry), asked: map[string]uint64{}, reached: map[string]uint64{}}
	var stored map[string]uint64
	if err := statefile.Read(cfg.Path, &stored); err != nil && !errors.Is(err, fs.ErrNotExist) {
		cfg.Log.Warn("Will ask Vice again for the versions of the hoards", "error", err)
	}
	maps.Copy(t.reached, stored)
	t.Refresh()
	return t
}

// Refresh takes note of a change to the catalog. It does not wait.
func (t *Tracker) Refresh() {
	t.mu.Lock()
	defer t.mu.Unlock()
	inForce := map[string]bool{}
	for name, volume := range t.Catalog.Volumes() {
		for _, profile := range volume.Profiles {
			key := keyOf(volume.Place, profile)
			if inForce[key] = true; t.reached[key] == 0 {
				t.queue.Add(name)
			}
		}
	}
	isOver := func(key string, _ uint64) bool { return !inForce[key] }
	maps.DeleteFunc(t.asked, isOver)
	maps.DeleteFunc(t.reached, isOver)
}

// Version returns the version that Vice had after the node had heard of this generation of a
// profile, if the hoard has come that far, and otherwise 0. A report of the hoard that is
// made after this call is of that version or a later one.
func (t *Tracker) Version(volume catalog.Place, profile hoardspec.Profile) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.reached[keyOf(volume, profile)]
}

// Run works until ctx ends.
func (t *Tracker) Run(ctx context.Context) {
	t.queue.Run(ctx, t.advance, func(codaVolume string, err error) {
		t.Log.Warn("Cannot learn the version of a hoarded volume; will try again", "codaVolume", codaVolume, "error", err)
	})
}

func (t *Tracker) advance(ctx context.Context, codaVolume string) (again time.Duration, err error) {
	volume := t.Catalog.Volumes()[codaVolume]
	var behind []string
	for _, profile := range volume.Profiles {
		if t.Version(volume.Place, profile) == 0 {
			behind = append(behind, keyOf(volume.Place, profile))
		}
	}
	if len(behind) == 0 {
		return 0, nil
	}
	if t.Reconciler.Owners.Check(volume.Place) == nil && t.Venus.IsConnected(volume.Name) {
		err = t.ask(ctx, volume.Name, behind)
	}
	return lookInterval, errors.Join(err, t.noteReached(volume.Name, behind))
}

// ask has Vice name a version for each of keys that has none.
func (t *Tracker) ask(ctx context.Context, volume string, keys []string) error {
	t.mu.Lock()
	keys = slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return t.asked[key] != 0 })
	t.mu.Unlock()
	if len(keys) == 0 {
		return nil
	}
	version, err := t.Venus.Learn(ctx, volume)
	if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, key := range keys {
		t.asked[key] = version
	}
	return nil
}

func (t *Tracker) noteReached(volume string, keys []string) error {
	shown := t.Venus.Shown(volume)
	t.mu.Lock()
	defer t.mu.Unlock()
	before := len(t.reached)
	for _, key := range keys {
		if version := t.asked[key]; version != 0 && version <= shown {
			t.reached[key] = version
		}
	}
	if len(t.reached) == before {
		return nil
	}
	return statefile.Write(t.Path, t.reached)
}
