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
}

func openData(path string, logger *slog.Logger) (*data, error) {
	dir, err := datadir.Claim(path, datadir.Format{Kind: "data", Version: 1})
	if err != nil {
		return nil, err
	}
	d := &data{dir: dir}
	if err := d.open(logger); err != nil {
		return nil, errors.Join(fmt.Errorf("data directory %q: %w", path, err), d.close())
	}
	return d, nil
}

// openExistingData is openData for a directory that a server has used.
func openExistingData(path string, logger *slog.Logger) (*data, error) {
	if _, err := os.Stat(filepath.Join(path, storeName)); errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("%q is not a data directory that Vice has used", path)
	}
	return openData(path, logger)
}

func (d *data) open(logger *slog.Logger) (err error) {
	store, chunks := filepath.Join(d.dir.Path, storeName), filepath.Join(d.dir.Path, chunksName)
	// With an empty store, every chunk would be taken for garbage.
	if rows, _ := os.ReadDir(store); len(rows) == 0 {
		if _, err := os.Stat(chunks); err == nil {
			return fmt.Errorf("it has %s but has lost its %s; restore that, or move the directory aside", chunksName, storeName)
		}
	}
	if d.disk, err = disk.New(d.dir.Path); err != nil {
		return err
	}
	if d.db, err = kv.Open(store, logger); err != nil {
		return err
	}
	d.chunks, err = chunkstore.Open(chunkstore.Config{Dir: chunks, Logger: logger, Room: d.disk.RoomForContents})
	return err
}

func (d *data) close() (err error) {
	if d.chunks != nil {
		err = d.chunks.Close()
	}
	if d.db != nil {
		err = errors.Join(err, d.db.Close())
	}
	return errors.Join(err, d.dir.Release())
}
