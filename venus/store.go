package venus

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/powerloss"
)

const (
	storeName = "store"
	filesName = "files"

	// syncEvery is how long a commit that nobody syncs is exposed to a loss of power.
	syncEvery   = 5 * time.Second
	refillEvery = 30 * time.Second
	// lastChance is how long a store that has turned out damaged may go on sending its log.
	lastChance = time.Minute
)

// store is a cache's metadata, and what keeps it safe.
type store struct {
	*kv.DB
	dir      *datadir.Dir
	ballast  *kv.Ballast
	unsynced *blob.Unsynced
	logger   *slog.Logger

	failed  chan error
	closing chan struct{}
	upkeep  sync.WaitGroup
}

// openStore opens the store of a cache. A damaged one is set aside with its
// blobs, and the cache goes on with what can be rescued: nobody may be there to see to it.
func openStore(dir *datadir.Dir, logger *slog.Logger) (*store, error) {
	s, err := openSoundStore(dir, logger)
	if !errors.Is(err, kv.ErrDamaged) {
		return s, err
	}
	aside, asideErr := dir.SetAside(storeName, filesName)
	if asideErr != nil {
		return nil, errors.Join(err, asideErr)
	}
	logger.Error("the cache is damaged, so it has been set aside", "aside", aside, "error", err)
	r := &rescue{cacheDir: dir.Path, aside: aside, logger: logger, volumes: map[string]knownVolume{}}
	isRestored, err := r.run()
	if err != nil {
		logger.Error("cannot rescue all of the damaged cache", "error", err)
	}
	if s, err = openSoundStore(dir, logger); err != nil || isRestored {
		return s, err
	}
	logger.Error("an empty cache takes the place of the damaged one")
	if err := r.startEmpty(s.DB); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func openSoundStore(dir *datadir.Dir, logger *slog.Logger) (_ *store, err error) {
	path := filepath.Join(dir.Path, storeName)
	_, filesErr := os.Stat(filepath.Join(dir.Path, filesName))
	switch {
	case dir.Interrupted():
		return nil, fmt.Errorf("%w, and was being set aside", kv.ErrDamaged)
	case filesErr == nil && !kv.Exists(path):
		return nil, fmt.Errorf("%w: %s has been lost or emptied", kv.ErrDamaged, path)
	}
	s := &store{
		dir: dir, ballast: kv.NewBallast(filepath.Join(dir.Path, "ballast")), unsynced: new(blob.Unsynced),
		logger: logger, failed: make(chan error, 1), closing: make(chan struct{}),
	}
	neighbors := kv.Neighbors{Ballast: s.ballast, Sync: s.unsynced.SyncLogged, Drained: s.unsynced.Drained, Vouch: s.hasFilesOf}
	if s.DB, err = kv.OpenBeside(path, neighbors, logger); err != nil {
		return nil, err
	}
	if s.LastRun() == kv.PowerLost {
		logger.Warn("the machine stopped while Venus ran, or the store was damaged: the cache is back at its last sound state, and its files will be checked")
	}
	if err := errors.Join(os.MkdirAll(filepath.Join(dir.Path, filesName), 0o700), datadir.Sync(dir.Path)); err != nil {
		return nil, errors.Join(err, s.DB.Close())
	}
	return s, nil
}

// hasFilesOf is kv.Neighbors.Vouch.
func (s *store) hasFilesOf(rows *kv.DB) bool {
	return powerloss.HasFilesOf(rows, func(volume tree.ID) blob.Dir {
		return blob.Dir(filepath.Join(s.dir.Path, filesName, volume.String()))
	})
}

// run starts the upkeep, once the volumes have recovered from the last run.
func (s *store) run(hasSentAll func() bool) error {
	killed, started := s.LastRun() == kv.Killed, time.Now()
	if err := s.Resume(); err != nil {
		return err
	}
	s.try("set disk space aside", s.ballast.Refill)
	s.upkeep.Go(func() { s.every(refillEvery, "set disk space aside", s.ballast.Refill) })
	s.upkeep.Go(func() { s.every(syncEvery, "sync the cache", s.Sync) })
	s.upkeep.Go(s.shrinkWhenIdle)
	s.upkeep.Go(func() { s.awaitDamage(hasSentAll) })
	s.upkeep.Go(func() {
		if killed {
			s.unsynced.Inherit(filepath.Join(s.dir.Path, filesName), started, 2*syncEvery)
			s.try("sync the cached files", s.unsynced.SyncFilled)
		}
		s.every(syncEvery, "sync the cached files", s.unsynced.SyncFilled)
	})
	return nil
}

func (s *store) awaitDamage(hasSentAll func() bool) {
	select {
	case <-s.Damaged():
	case <-s.closing:
		return
	}
	s.logger.Error("the cache is damaged; Venus sends what it can, and must then be started again", "error", s.Damage())
	for deadline := time.Now().Add(lastChance); !hasSentAll() && time.Now().Before(deadline); {
		select {
		case <-time.After(time.Second):
		case <-s.closing:
			return
		}
	}
	s.failed <- s.Damage()
}

func (v *Venus) hasSentAll() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, a := range v.volumes {
		if a.volume.Pending() > 0 {
			return false
		}
	}
	return true
}

// Failed yields an error once the cache has turned out damaged, and has sent what
// it could. Venus must then be ended and started again, which sets that cache aside.
func (v *Venus) Failed() <-chan error { return v.db.failed }

func (s *store) try(what string, work func() error) {
	if err := work(); err != nil {
		s.logger.Error("cannot "+what, "error", err)
	}
}

func (s *store) every(period time.Duration, what string, work func() error) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			s.try(what, work)
		case <-s.closing:
			return
		}
	}
}

// Close leaves all of the cache on the disk.
func (s *store) Close() error {
	close(s.closing)
	s.upkeep.Wait()
	return errors.Join(s.unsynced.SyncFilled(), s.DB.Close())
}

// trouble says what is or was wrong with the store, if anything.
func (s *store) trouble() string {
	if err := s.Damage(); err != nil {
		return err.Error()
	}
	if aside := s.dir.Aside(); len(aside) > 0 {
		return describeAside(aside[len(aside)-1])
	}
	return ""
}

func describeAside(path string) string {
	return fmt.Sprintf("the cache was damaged, and changes that Vice lacks may be in %s, by name under %s/; "+
		"copy what you need into the volume, then delete that directory or move it out of the cache", path, savedName)
}
