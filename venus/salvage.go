package venus

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/reservation"
	"github.com/kubecoda/kubecoda/venus/internal/salvage"
)

// These are beside the store and the files of a cache that has been set aside.
const (
	savedName   = "saved"
	soundName   = "store.sound"
	remainsName = "store.remains"
)

// rescue takes from a cache that has been set aside what can be used again. A crash at any
// point leaves all files in a directory that has been set aside, or with their store.
type rescue struct {
	cacheDir, aside string
	logger          *slog.Logger
	// volumes are those that the damaged store still tells of, by name.
	volumes map[string]knownVolume
}

type knownVolume struct {
	registration
	state protocol.Volume
}

func (r *rescue) path(name string) string { return filepath.Join(r.aside, name) }

// run saves the files that would be lost, and gives the cache back its files and a store
// with all that precedes the damage, if there can be one. It reports whether it has.
func (r *rescue) run() (isRestored bool, err error) {
	defer func() { err = errors.Join(err, os.RemoveAll(r.path(soundName)), os.RemoveAll(r.path(remainsName))) }()
	sound, err := r.openSound()
	if err != nil {
		r.logger.Error("no sound state of the damaged store is left", "error", err)
	}
	err = r.saveFiles(sound)
	if sound == nil {
		return false, err
	}
	if err := errors.Join(err, sound.Close(), syncAll(r.aside)); err != nil {
		return false, err
	}
	// Files without a store would be set aside again, whereas a store without files would give them up.
	if err := os.Rename(r.path(filesName), filepath.Join(r.cacheDir, filesName)); err != nil {
		return false, err
	}
	if err := errors.Join(datadir.Sync(r.aside), datadir.Sync(r.cacheDir)); err != nil {
		return false, err
	}
	if err := os.Rename(r.path(soundName), filepath.Join(r.cacheDir, storeName)); err != nil {
		return false, err
	}
	return true, datadir.Sync(r.cacheDir)
}

// openSound opens a new store with the commits that precede the damage.
func (r *rescue) openSound() (*kv.DB, error) {
	if err := kv.Salvage(r.path(storeName), r.path(soundName), r.logger); err != nil {
		return nil, err
	}
	db, err := kv.Open(r.path(soundName), r.logger)
	if err != nil {
		return nil, err
	}
	if err := checkRows(db); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

// checkRows fails if a store has no volume, or the rows of one contradict each other.
func checkRows(db *kv.DB) error {
	return db.View(registryScope, func(tx *kv.Tx) error {
		problem := "it has no volume"
		for _, known := range registry.Scan(tx, nil, nil) {
			tx.In(metadata.Scope(known.ID), func(tx *kv.Tx) {
				totals, _ := cache.ReadTotals(tx)
				problem = ""
				cache.Open(tx, totals, nil, nil).Check(func(found string) { problem = found })
			})
			if problem != "" {
				break
			}
		}
		if problem != "" {
			return fmt.Errorf("%w: %s", kv.ErrDamaged, problem)
		}
		return nil
	})
}

func (r *rescue) saveFiles(sound *kv.DB) (err error) {
	remains, err := kv.Remains(r.path(storeName), r.path(remainsName), r.logger)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, remains.Close()) }()
	if err := errors.Join(r.readVolumes(remains), r.readVolumes(sound)); err != nil {
		return err
	}
	for name, known := range r.volumes {
		blobs := blob.Dir(filepath.Join(r.path(filesName), known.ID.String()))
		dir := filepath.Join(r.path(savedName), name)
		saved, err := salvage.Volume{ID: known.ID, Blobs: blobs, Remains: remains, Sound: sound}.Save(dir)
		if err != nil {
			return err
		}
		if saved > 0 {
			r.logger.Error("files that Vice may lack have been saved", "volume", name, "files", saved, "dir", dir)
		}
	}
	return nil
}

// readVolumes adds the volumes of a store, which may be nil.
func (r *rescue) readVolumes(db *kv.DB) error {
	if db == nil {
		return nil
	}
	return db.View(registryScope, func(tx *kv.Tx) error {
		for key, known := range registry.Legible(tx) {
			name := string(key)
			state := protocol.Volume{ID: known.ID, Name: name}
			tx.In(metadata.Scope(known.ID), func(tx *kv.Tx) {
				if last, found := cache.LastState(tx); found {
					state.Settings, state.ReadOnly = last.Settings, last.ReadOnly
				}
			})
			if (Volume{Name: name, Servers: known.Servers}).validate() == nil {
				r.volumes[name] = knownVolume{registration: known, state: state}
			}
		}
		return nil
	})
}

// startEmpty gives a new store the volumes, with nothing cached, so that they mount without a server.
func (r *rescue) startEmpty(db *kv.DB) error {
	return db.Update(registryScope, func(tx *kv.Tx) error {
		for name, known := range r.volumes {
			registry.Put(tx, []byte(name), known.registration)
			reservationRecords.Put(tx, known.ID[:], reservation.Record{})
			tx.In(metadata.Scope(known.ID), func(tx *kv.Tx) { cache.InitUnlisted(tx, known.state) })
		}
		return nil
	})
}

// syncAll flushes the file system that holds dir.
func syncAll(dir string) error {
	file, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(unix.Syncfs(int(file.Fd())), file.Close())
}
