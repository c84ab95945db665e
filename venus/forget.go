package venus

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"

	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

const archivesName = "archives"

// Leftovers returns the paths at which Venus keeps changes that it will never send:
// damaged caches, changes that Vice calls invalid, and the archives of forgotten volumes.
func (v *Venus) Leftovers() ([]string, error) {
	paths := v.dir.Aside()
	for _, volume := range entriesOf(filepath.Join(v.dir.Path, invalidName)) {
		paths = append(paths, entriesOf(volume)...)
	}
	archives, err := os.ReadDir(filepath.Join(v.dir.Path, archivesName))
	if errors.Is(err, fs.ErrNotExist) {
		return paths, nil
	}
	for _, archive := range archives {
		paths = append(paths, filepath.Join(v.dir.Path, archivesName, archive.Name()))
	}
	return paths, err
}

// Forget removes a volume that is not mounted from the cache. If it has changes
// that Vice lacks, they are first saved as a tar archive, whose path is returned;
// Venus never deletes that. A volume that the node does not know is no error.
func (v *Venus) Forget(name string) (archive string, err error) {
	a, err := v.find(name)
	if errors.Is(err, protocol.ErrNoVolume) {
		return "", nil
	} else if err != nil {
		return "", err
	}
	a.mounting.Lock()
	defer a.mounting.Unlock()
	if a.isMounted() {
		return "", fmt.Errorf("volume %q is still mounted at %q", name, a.dir)
	}
	if _, err := a.volume.Publish(context.Background()); err != nil {
		return "", err
	}
	if a.volume.Pending() > 0 {
		if archive, err = v.archive(a); err != nil {
			return "", fmt.Errorf("saving the unsent changes of volume %q: %w", name, err)
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.closed || v.volumes[name] != a {
		return archive, nil
	}
	err = v.db.Update(registryScope, func(tx *kv.Tx) error {
		registry.Delete(tx, []byte(name))
		return nil
	})
	if err == nil {
		err = v.db.Sync()
	}
	if err != nil {
		return archive, err
	}
	defer v.dropUnusedLinks()
	return archive, v.destroy(a)
}

// archive exports a volume's unsent changes, durably.
func (v *Venus) archive(a *attached) (string, error) {
	dir := filepath.Join(v.dir.Path, archivesName)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", err
	}
	path := filepath.Join(dir, fmt.Sprintf("%.200s-%s.tar", a.name, v.mint.Next()))
	file, err := renameio.NewPendingFile(path, renameio.WithTempDir(dir), renameio.WithPermissions(0o600))
	if err != nil {
		return "", err
	}
	defer file.Cleanup() //nolint:errcheck // the first error is the one to report
	if err := a.volume.Export(context.Background(), file); err != nil {
		return "", err
	}
	if err := file.CloseAtomicallyReplace(); err != nil {
		return "", err
	}
	return path, errors.Join(datadir.Sync(dir), datadir.Sync(v.dir.Path))
}

// destroy deletes all that the cache has of a volume. The caller holds v.mu.
func (v *Venus) destroy(a *attached) error {
	a.stopSession()
	delete(v.volumes, a.name)
	return errors.Join(a.volume.Close(), a.volume.Destroy())
}
