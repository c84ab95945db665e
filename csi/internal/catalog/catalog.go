// Package catalog is what a node knows of the cluster's volumes. It is kept on
// the node's disk, so the plugin starts and publishes with no API server.
package catalog

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"reflect"
	"sync"
	"sync/atomic"

	"github.com/kubecoda/kubecoda/csi/internal/statefile"
)

// Catalog is safe for concurrent use. Reading it never waits for the disk.
type Catalog struct {
	path    string
	volumes atomic.Pointer[Volumes]
	current atomic.Bool

	mu    sync.Mutex // Serializes Replace.
	saved bool
}

// Open reads the catalog at path. One that cannot be understood is set aside, and
// the catalog starts empty: it is only a copy, and refusing to start would
// strand the node's unsent writes.
func Open(path string, log *slog.Logger) *Catalog {
	var volumes Volumes
	err := statefile.Read(path, &volumes)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		volumes = nil
		aside := path + ".unreadable"
		log.Error("No volume can be published until the API server answers",
			"error", errors.Join(err, os.Rename(path, aside)), "keptAs", aside)
	}
	c := &Catalog{path: path, saved: err == nil}
	c.volumes.Store(&volumes)
	return c
}

// Volumes returns the current contents, which the caller must not change.
func (c *Catalog) Volumes() Volumes { return *c.volumes.Load() }

// IsCurrent reports whether Replace has been called. Until then, a volume that
// the catalog lacks may exist all the same.
func (c *Catalog) IsCurrent() bool { return c.current.Load() }

// Replace makes volumes the contents, and writes them unless the disk has them.
// They take effect even if the write fails; the next call writes again. A volume
// whose group names no servers for now keeps those that it had.
func (c *Catalog) Replace(volumes Volumes) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.current.Store(true)
	for key, volume := range volumes {
		if old := c.Volumes()[key]; len(volume.Servers) == 0 && old.Name == volume.Name && old.Group == volume.Group {
			volume.Place = old.Place
			volumes[key] = volume
		}
	}
	if c.saved && reflect.DeepEqual(volumes, c.Volumes()) {
		return nil
	}
	c.volumes.Store(&volumes)
	err := statefile.Write(c.path, volumes)
	c.saved = err == nil
	return err
}
