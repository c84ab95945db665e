package vice

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/vice/internal/chunkstore"
	"github.com/kubecoda/kubecoda/vice/internal/disk"
	"github.com/kubecoda/kubecoda/vice/internal/replica"
)

const (
	storeName  = "store"
	chunksName = "chunks"
)

// data is an open data directory.
type data struct {
	dir    *datadir.Dir
	disk   *disk.Guard
	db     *kv.DB
	chunks *chunkstore.Store
	closed chan struct{}
}

// dataFormat 2 adds the setting ordering, staged batches, kept sets and entries in
// pieces. Data of format 1 is valid as it is.
var dataFormat = datadir.Format{Kind: "data", Version: 2}

// openServedData opens the data of a server that is to run, and calls fail if it
// later meets damage. It replaces what is damaged if that can be had again; config
// may then change.
func openServedData(config *Config, fail func(error)) (*data, error) {
	d, err := claimData(config.DataDir, config.Logger, func(d *data) error {
		if err := d.dir.Restamp(); err != nil {
			return err
		}
		if err := d.openServedStore(config.Logger); errors.Is(err, kv.ErrDamaged) {
			if err := d.replaceStore(config, err); err != nil {
				return err
			}
		} else if err != nil {
			return err
		}
		err := d.openChunks(config.Logger)
		if !errors.Is(err, kv.ErrDamaged) {
			return err
		}
		config.Logger.Error("the index of the chunks is damaged, and is being made again from the packs", "error", err)
		if err := chunkstore.DropIndex(filepath.Join(d.dir.Path, chunksName)); err != nil {
			return err
		}
		return d.openChunks(config.Logger)
	})
	if err != nil {
		return nil, err
	}
	// Members that have all set their data aside must not found an empty group.
	config.Join = config.Join || len(d.dir.Aside()) > 0
	for _, db := range []*kv.DB{d.db, d.chunks.Index()} {
		go func() {
			select {
			case <-db.Damaged():
				fail(db.Damage())
			case <-d.closed:
			}
		}()
	}
	return d, nil
}

// openExistingData opens a directory that a server has used, and replaces nothing.
func openExistingData(path string, logger *slog.Logger) (*data, error) {
	if _, err := os.Stat(filepath.Join(path, datadir.StampName)); errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("%q is not a data directory that Vice has used", path)
	}
	return claimData(path, logger, func(d *data) error {
		if err := d.openStore(logger); err != nil {
			return err
		}
		err := d.openChunks(logger)
		if errors.Is(err, kv.ErrDamaged) {
			return fmt.Errorf("%w; the next start of Vice makes that index again", err)
		}
		return err
	})
}

func claimData(path string, logger *slog.Logger, open func(*data) error) (*data, error) {
	dir, err := datadir.Claim(path, dataFormat)
	if err != nil {
		return nil, err
	}
	d := &data{dir: dir, closed: make(chan struct{})}
	if d.disk, err = disk.New(dir.Path); err == nil {
		err = open(d)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("data directory %q: %w", path, err), d.close())
	}
	for _, aside := range dir.Aside() {
		logger.Warn("damaged data has been set aside; delete it once the group is whole", "aside", aside)
	}
	return d, nil
}

func (d *data) openStore(logger *slog.Logger) (err error) {
	store := filepath.Join(d.dir.Path, storeName)
	_, chunksErr := os.Stat(filepath.Join(d.dir.Path, chunksName))
	switch {
	case d.dir.Interrupted():
		return fmt.Errorf("%w, and was being set aside", kv.ErrDamaged)
	case chunksErr == nil && !kv.Exists(store): // with an empty one, every chunk would be taken for garbage
		return fmt.Errorf("%w: it has %s but has lost its %s", kv.ErrDamaged, chunksName, storeName)
	}
	d.db, err = kv.OpenBeside(store, kv.Neighbors{Ballast: d.disk.Ballast()}, logger)
	return err
}

// openServedStore is openStore that also refuses a store which differs from its group's.
func (d *data) openServedStore(logger *slog.Logger) error {
	if err := d.openStore(logger); err != nil {
		return err
	}
	err := replica.CheckHistory(d.db)
	if err != nil {
		err = errors.Join(err, d.db.Close())
		d.db = nil
	}
	return err
}

// replaceStore sets all of a member's data aside, so that its group rebuilds it.
func (d *data) replaceStore(config *Config, damage error) error {
	if !config.Join && len(config.Peers) <= 1 {
		return fmt.Errorf("%w; this server has no group to rebuild it from, so restore the directory from a backup, or move it aside", damage)
	}
	aside, err := d.dir.SetAside(storeName, chunksName)
	if err != nil {
		return errors.Join(damage, err)
	}
	config.Logger.Error("the member's data is damaged, so it has been set aside, and the member waits for its group to rebuild it", "aside", aside, "error", damage)
	return d.openStore(config.Logger)
}

func (d *data) openChunks(logger *slog.Logger) (err error) {
	d.chunks, err = chunkstore.Open(chunkstore.Config{
		Dir: filepath.Join(d.dir.Path, chunksName), Logger: logger, Room: d.disk.RoomForContents, Reserve: d.disk.RoomForBatch, Ballast: d.disk.Ballast(),
	})
	return err
}

func (d *data) close() (err error) {
	close(d.closed)
	if d.chunks != nil {
		err = d.chunks.Close()
	}
	if d.db != nil {
		err = errors.Join(err, d.db.Close())
	}
	return errors.Join(err, d.dir.Release())
}
