package catalog

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"sync"

	"github.com/kubecoda/kubecoda/csi/internal/statefile"
)

// ErrNameTaken is what Owners.Claim wraps.
var ErrNameTaken = errors.New("a node can have only one volume of a name")

// Owners remembers which group each name in the cache belongs to. Venus knows volumes
// by name alone, and two hubs may use one name: it would give the pods of one
// the files of the other. Owners is safe for concurrent use.
type Owners struct {
	path string

	mu sync.Mutex
	// groups are by the names that volumes have at Vice.
	groups map[string]string
}

// OpenOwners reads the file at path. Without it, each name goes to the next to claim it.
func OpenOwners(path string, log *slog.Logger) *Owners {
	o := &Owners{path: path}
	if err := statefile.Read(path, &o.groups); err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Error("Cannot tell which groups the cached volumes are from", "error", err)
	}
	return o
}

// Of returns the group that has claimed a name.
func (o *Owners) Of(name string) (group string, isClaimed bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	group, isClaimed = o.groups[name]
	return group, isClaimed
}

// Check says why Claim would refuse a place.
func (o *Owners) Check(p Place) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.check(p)
}

func (o *Owners) check(p Place) error {
	if group, isClaimed := o.groups[p.Name]; isClaimed && group != p.Group {
		return fmt.Errorf("%w, and this one has %q of VolumeStorageGroup %q until its CodaVolume and its pods are gone", ErrNameTaken, p.Name, group)
	}
	return nil
}

// Claim must succeed before Venus is told of a place. It is durable, and writes
// only the first time.
func (o *Owners) Claim(p Place) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if _, isClaimed := o.groups[p.Name]; isClaimed {
		return o.check(p)
	}
	return o.change(func(groups map[string]string) { groups[p.Name] = p.Group })
}

// Release frees a name that Venus has forgotten.
func (o *Owners) Release(name string) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if _, isClaimed := o.groups[name]; !isClaimed {
		return nil
	}
	return o.change(func(groups map[string]string) { delete(groups, name) })
}

func (o *Owners) change(edit func(map[string]string)) error {
	groups := make(map[string]string)
	maps.Copy(groups, o.groups)
	edit(groups)
	err := statefile.Write(o.path, groups)
	if err == nil {
		o.groups = groups
	}
	return err
}
