package venus

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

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

// Forget removes a volume that is not mounted from the cache. If the node may have the last copy
// of something, its cache is kept for `coda salvage`, and its unsent changes are saved as a tar
// archive, whose path is returned. A volume that the node does not know is no error.
func (v *Venus) Forget(name string) (archive string, err error) {
	a, err := v.find(name)
	if errors.Is(err, protocol.ErrNoVolume) {
		return "", nil
	} else if err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeout(context.Background(), v.config.DisconnectAfter)
	defer cancel()
	a.session.AwaitVerdict(ctx)
	return v.forget(a)
}

func (v *Venus) forget(a *attached) (archive string, err error) {
	a.mounting.Lock()
	defer a.mounting.Unlock()
	if a.isMounted() {
		return "", fmt.Errorf("volume %q is still mounted at %q", a.name, a.dir)
	}
	if current, _ := v.find(a.name); current != a {
		return "", nil
	}
	if _, err := a.volume.Publish(context.Background()); err != nil {
		return "", err
	}
	if a.mayHaveLastCopies() {
		archive, err = v.archive(a.name, func(w io.Writer) error { return a.volume.Export(context.Background(), w) })
		if err != nil {
			return "", fmt.Errorf("saving the unsent changes of volume %q: %w", a.name, err)
		}
	} else if err := v.releaseClaims(a); err != nil {
		return "", err
	}

	// Salvaging the cache of a preempted node would merge its changes into its successor's.
	keepsCache := archive != "" && !a.isPreempted()
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.closed {
		return archive, nil
	}
	err = v.db.Update(registryScope, func(tx *kv.Tx) error {
		registry.Delete(tx, []byte(a.name))
		if keepsCache {
			keptCaches.Put(tx, a.known.ID[:], keptCache{Name: a.name, Archive: filepath.Base(archive)})
		}
		return nil
	})
	if err == nil {
		err = v.db.Sync()
	}
	if err != nil {
		return archive, err
	}
	defer v.dropUnusedLinks()
	a.stopSession()
	delete(v.volumes, a.name)
	err = a.volume.Close()
	if !keepsCache {
		err = errors.Join(err, v.destroyCache(a.known.ID))
	}
	return archive, err
}

// mayHaveLastCopies reports whether dropping the cache could lose something: it has unsent
// changes, or Vice has said neither that it has the volume, nor that someone has deleted it.
func (a *attached) mayHaveLastCopies() bool {
	connected, obstacle := a.session.State()
	isAccountedFor := connected || errors.Is(obstacle, protocol.ErrDeleted) || a.isPreempted()
	return (a.volume.Pending() > 0 || !isAccountedFor) && !a.volume.IsSalvaged()
}

// IsGone reports whether Vice has said that it lacks a volume which the node knows.
func (v *Venus) IsGone(name string) bool {
	a, err := v.find(name)
	if err != nil {
		return false
	}
	_, obstacle := a.session.State()
	return errors.Is(obstacle, protocol.ErrNoVolume)
}

// tidyEvery is how often Venus looks for caches that nobody wants any more.
const tidyEvery = 2 * time.Second

// startTidying drops, until stop is called, the caches of deleted volumes that nothing uses and
// that have nothing unsent, those of preempted volumes, and the kept caches that a person has given up.
func (v *Venus) startTidying() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var tidying sync.WaitGroup
	tidying.Go(func() {
		for {
			select {
			case <-time.After(tidyEvery):
			case <-ctx.Done():
				return
			}
			if err := v.tidy(ctx); err != nil && !errors.Is(err, errClosed) && ctx.Err() == nil {
				v.config.Logger.Warn("cannot drop the cache of a volume that is gone", "error", err)
			}
		}
	})
	return func() {
		cancel()
		tidying.Wait()
	}
}

func (v *Venus) tidy(ctx context.Context) (err error) {
	for _, name := range v.Volumes() {
		a, _ := v.find(name)
		if a == nil || a.mountedAt() != "" {
			continue
		}
		if a.isPreempted() {
			err = errors.Join(err, v.retirePreempted(ctx, a))
		} else if _, obstacle := a.session.State(); errors.Is(obstacle, protocol.ErrDeleted) && !a.mayHaveLastCopies() {
			_, failure := v.forget(a)
			err = errors.Join(err, failure)
		}
	}
	if v.salvaging.TryLock() {
		defer v.salvaging.Unlock()
		err = errors.Join(err, v.dropUnwantedCaches())
	}
	return err
}

// archive keeps, durably, what write saves of a volume.
func (v *Venus) archive(name string, write func(io.Writer) error) (string, error) {
	dir := filepath.Join(v.dir.Path, archivesName)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", err
	}
	path := filepath.Join(dir, fmt.Sprintf("%.200s-%s.tar", name, v.mint.Next()))
	file, err := renameio.NewPendingFile(path, renameio.WithTempDir(dir), renameio.WithPermissions(0o600))
	if err != nil {
		return "", err
	}
	defer file.Cleanup() //nolint:errcheck // the first error is the one to report
	if err := write(file); err != nil {
		return "", err
	}
	if err := file.CloseAtomicallyReplace(); err != nil {
		return "", err
	}
	return path, errors.Join(datadir.Sync(dir), datadir.Sync(v.dir.Path))
}
