// Package chunkstore keeps one server's chunks in append-only packs.
//
// The packs are the truth and the index is a cache of them. A Put syncs its
// pack and only then writes the index, unsynced; Open indexes whatever the
// packs hold beyond that. A pack is deleted only after the index has been
// synced without it.
package chunkstore

import (
	"encoding/hex"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// The tables of a pool's scope.
const (
	places  kv.Table[place] = 'c' // by level and hash
	indexed kv.Table[int64] = 'p' // by pack: how much of it the index covers
	holes   kv.Table[hole]  = 'h' // by level and hash: chunks lost to damage
)

// ages has one row, outside every pool: the store's age when it was last noted.
const ages kv.Table[time.Duration] = 'a'

// Config is what a Store works with.
type Config struct {
	Dir    string
	Logger *slog.Logger
	// Room refuses a Put of so many bytes if the disk cannot spare them. Reserve does so for
	// compaction and repair, which free room, and so may take some that Room keeps.
	Room, Reserve func(bytes int64) error
	// Ballast is for the index, if the disk is full.
	Ballast *kv.Ballast
}

// Store is the chunks of all pools. It is safe for concurrent use.
type Store struct {
	config Config
	index  *kv.DB

	opened    time.Time
	openedAge time.Duration
	damaged   chan struct{}

	mu    sync.Mutex
	pools map[tree.ID]*Pool
}

// Open opens the store in config.Dir, creating it if need be.
func Open(config Config) (*Store, error) {
	s := &Store{config: config, opened: time.Now(), damaged: make(chan struct{}, 1), pools: map[tree.ID]*Pool{}}
	err := os.MkdirAll(s.packsDir(), 0o700)
	if err == nil {
		err = errors.Join(datadir.Sync(config.Dir), datadir.Sync(filepath.Dir(config.Dir)))
	}
	if err == nil {
		s.index, err = kv.OpenBeside(filepath.Join(config.Dir, "index"), kv.Neighbors{Ballast: config.Ballast}, config.Logger)
	}
	if err != nil {
		return nil, err
	}
	if err := s.load(); err != nil {
		return nil, errors.Join(err, s.index.Close())
	}
	return s, nil
}

func (s *Store) load() error {
	err := s.index.View(nil, func(tx *kv.Tx) error {
		s.openedAge, _ = ages.Get(tx, nil)
		return nil
	})
	if err != nil {
		return err
	}
	ids, err := s.Pools()
	for _, id := range ids {
		if err == nil {
			_, err = s.Pool(id)
		}
	}
	return err
}

// Close closes the store. No call may be in progress.
func (s *Store) Close() error { return s.index.Close() }

func (s *Store) packsDir() string { return filepath.Join(s.config.Dir, "packs") }

// age is how long the store has been open, over its whole life. Unlike the
// wall clock it cannot jump ahead, and an outage does not count.
func (s *Store) age() time.Duration { return s.openedAge + time.Since(s.opened) }

func (s *Store) noteAge(tx *kv.Tx) {
	tx.In(nil, func(tx *kv.Tx) { ages.Put(tx, nil, s.age()) })
}

// Damaged becomes ready after a chunk has been found damaged or missing.
func (s *Store) Damaged() <-chan struct{} { return s.damaged }

// Pools lists the pools that have a directory.
func (s *Store) Pools() (ids []tree.ID, err error) {
	entries, err := os.ReadDir(s.packsDir())
	for _, entry := range entries {
		if id, err := hex.DecodeString(entry.Name()); err == nil && len(id) == len(tree.ID{}) {
			ids = append(ids, tree.ID(id))
		}
	}
	return ids, err
}

// Pool returns a set of chunks that shares nothing with any other. It takes
// room on the disk from its first Put.
func (s *Store) Pool(id tree.ID) (*Pool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.pools[id]; p != nil {
		return p, nil
	}
	p := &Pool{store: s, id: id, scope: append([]byte{'p'}, id[:]...), dir: filepath.Join(s.packsDir(), id.String())}
	if err := p.recover(); err != nil {
		return nil, err
	}
	s.pools[id] = p
	return p, nil
}

// Added returns the bytes of the chunks that have been put in a pool since the store was opened.
func (s *Store) Added(id tree.ID) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.pools[id]; p != nil {
		return p.added.Load()
	}
	return 0
}

// Drop deletes a pool with all its chunks, and returns the bytes that this frees.
func (s *Store) Drop(id tree.ID) (freed int64, err error) {
	p, err := s.Pool(id)
	if err != nil {
		return 0, err
	}
	p.removal.Lock()
	defer p.removal.Unlock()
	err = s.index.Update(p.scope, func(tx *kv.Tx) error {
		tx.Clear()
		return nil
	})
	if err == nil {
		err = s.index.Sync()
	}
	if err != nil {
		return 0, err
	}
	packs, _ := p.packs() // only to count
	for _, k := range packs {
		freed += k.size
	}
	p.seal()
	p.holed.Store(false)
	return freed, os.RemoveAll(p.dir)
}
