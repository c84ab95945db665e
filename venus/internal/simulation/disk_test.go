package simulation

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"time"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
)

// disk holds a node's store and blobs, and can lose power.
type disk struct {
	t         *rapid.T
	store     *kv.DB
	unsynced  *blob.Unsynced
	blockSize int

	mu sync.Mutex
	// images are the blobs as they were last synced, by path.
	images map[string]image
	// named are the paths that a sync of their directory has made durable.
	named map[string]bool
}

// image is a blob at some moment.
type image struct {
	data  []byte
	mtime time.Time
}

func readImage(path string) (image, error) {
	info, err := os.Stat(path)
	if err != nil {
		return image{}, err
	}
	data, err := os.ReadFile(path)
	return image{data, info.ModTime()}, err
}

func newDisk(t *rapid.T, blockSize int) *disk {
	d := &disk{t: t, blockSize: blockSize, images: map[string]image{}, named: map[string]bool{}}
	d.unsynced = &blob.Unsynced{OnSync: d.noteSync}
	var err error
	d.store, err = kv.OpenMemoryBeside(kv.Neighbors{Sync: d.unsynced.SyncLogged, Drained: d.unsynced.Drained})
	check(t, err)
	t.Cleanup(func() { check(t, d.store.Close()) })
	return d
}

func (d *disk) noteSync(paths []string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, path := range paths {
		if entries, err := os.ReadDir(path); err == nil {
			for _, entry := range entries {
				d.named[filepath.Join(path, entry.Name())] = true
			}
		} else if synced, err := readImage(path); err == nil { // it may have been deleted
			d.images[path] = synced
		}
	}
}

// losePower takes the store back to its last sync. Of what has happened to a blob since
// its own, the name, the length, the time and each block are lost or kept by themselves.
func (d *disk) losePower(blobs blob.Dir) {
	check(d.t, d.store.LosePower())
	paths, err := filepath.Glob(filepath.Join(string(blobs), "??", "*"))
	check(d.t, err)
	images, named := map[string]image{}, map[string]bool{}
	for _, path := range paths {
		if !d.named[path] && d.loses("name") {
			d.t.Logf("blob %s is lost", filepath.Base(path))
			check(d.t, os.Remove(path))
			continue
		}
		latest, err := readImage(path)
		check(d.t, err)
		synced, wasSynced := d.images[path]
		if !wasSynced {
			synced.mtime = time.Now() // as when it was made
		}
		left := d.tear(synced, latest)
		if !bytes.Equal(left.data, latest.data) {
			d.t.Logf("blob %s goes from %.64x to %.64x", filepath.Base(path), latest.data, left.data)
		}
		check(d.t, errors.Join(os.WriteFile(path, left.data, 0o600), os.Chtimes(path, time.Time{}, left.mtime)))
		images[path], named[path] = left, true
	}
	d.images, d.named = images, named
}

func (d *disk) loses(what string) bool { return rapid.Bool().Draw(d.t, "loses a "+what) }

func (d *disk) tear(synced, latest image) image {
	left := latest
	if d.loses("time") {
		left.mtime = synced.mtime
	}
	if bytes.Equal(synced.data, latest.data) {
		return left
	}
	size := len(latest.data)
	if d.loses("length") {
		size = len(synced.data)
	}
	older := resized(synced.data, size)
	left.data = resized(latest.data, size)
	for from := 0; from < size; from += d.blockSize {
		to := min(from+d.blockSize, size)
		if !bytes.Equal(left.data[from:to], older[from:to]) && d.loses("block") {
			copy(left.data[from:to], older[from:to])
		}
	}
	return left
}

// resized returns a copy of data that is cut off, or filled up with zeros.
func resized(data []byte, size int) []byte {
	out := make([]byte, size)
	copy(out, data)
	return out
}
