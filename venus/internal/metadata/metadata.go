// Package metadata guards what a node stores about one volume: the cache's
// entries and the change log. It has the volume's one lock, and runs the
// transactions of all the packages that work on the volume.
//
// The lock is never held across the network or a sync of the disk. Prepare bytes
// outside it, check again and commit inside it, and change memory only after the commit.
package metadata

import (
	"errors"
	"fmt"
	"sync"

	"github.com/fxamacker/cbor/v2"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

// Store is the metadata of one volume. Its lock also guards the memory of the
// packages that use it.
type Store struct {
	sync.RWMutex
	// Claims are the log's entries that are on their way to Vice.
	Claims changelog.Claims
	// Usage says what programs are doing with a file. Set it before the first transaction.
	Usage func(cache.Node) cache.Usage
	// Databases must be set then too.
	Databases cache.Databases

	db     *kv.DB
	scope  []byte
	totals cache.Totals
	extent changelog.Extent

	beforeCommit []func(*kv.Tx, cache.Effects)
	afterCommit  []func(cache.Effects)
	// whenDone belongs to the update that is under way.
	whenDone []func(committed bool)
}

// Scope returns the prefix of a volume's rows.
func Scope(volume tree.ID) []byte { return append([]byte{byte(allRows)}, volume[:]...) }

// allRows is the rows of all volumes, whose keys start with the volume's ID.
const allRows kv.Table[cbor.RawMessage] = 'v'

// Volumes returns the volumes that have any row.
func Volumes(db *kv.DB) (volumes []tree.ID, err error) {
	err = db.View(nil, func(tx *kv.Tx) error {
		for key := range allRows.Scan(tx, nil, nil) {
			if id := tree.ID(key); len(volumes) == 0 || volumes[len(volumes)-1] != id {
				volumes = append(volumes, id)
			}
		}
		return nil
	})
	return volumes, err
}

// Open returns the metadata of a volume that cache.Init has started.
func Open(db *kv.DB, volume tree.ID) (*Store, error) {
	s := &Store{Claims: changelog.Claims{}, db: db, scope: Scope(volume)}
	err := db.View(s.scope, func(tx *kv.Tx) error {
		var found bool
		if s.totals, found = cache.ReadTotals(tx); !found {
			return fmt.Errorf("the cache is damaged: it lacks volume %s", volume)
		}
		s.extent = s.open(tx).Log.Extent()
		return nil
	})
	return s, err
}

// BeforeCommit has hook add to each transaction that writes. Call it before the first.
func (s *Store) BeforeCommit(hook func(*kv.Tx, cache.Effects)) {
	s.beforeCommit = append(s.beforeCommit, hook)
}

// AfterCommit has hook follow each commit, with the lock still held. Call it before the first.
func (s *Store) AfterCommit(hook func(cache.Effects)) { s.afterCommit = append(s.afterCommit, hook) }

// WhenDone has done follow the update that is under way, whether it commits or not.
// It runs after the hooks of AfterCommit, with the lock still held.
func (s *Store) WhenDone(done func(committed bool)) { s.whenDone = append(s.whenDone, done) }

// Settings returns the volume's settings as last heard. It takes the lock.
func (s *Store) Settings() protocol.Settings {
	s.RLock()
	defer s.RUnlock()
	return s.totals.Volume.Settings
}

// Totals returns the cache's totals as of the last commit. The caller holds the lock, if only to read.
func (s *Store) Totals() *cache.Totals { return &s.totals }

// Extent returns the size of the log as of the last commit. The caller holds the lock, if only to read.
func (s *Store) Extent() changelog.Extent { return s.extent }

func (s *Store) open(tx *kv.Tx) *cache.Cache {
	c := cache.Open(tx, s.totals, s.Claims, s.Usage)
	c.Databases = s.Databases
	return c
}

// View runs read on the cache. The caller holds the lock, if only to read.
func (s *Store) View(read func(*cache.Cache) error) error {
	return s.db.View(s.scope, func(tx *kv.Tx) error { return read(s.open(tx)) })
}

// Update runs write on the cache, and commits if it succeeds. The caller holds the lock.
func (s *Store) Update(write func(*cache.Cache) error) error {
	err := s.commit(write)
	waiting := s.whenDone
	s.whenDone = nil
	for _, done := range waiting {
		done(err == nil)
	}
	return err
}

func (s *Store) commit(write func(*cache.Cache) error) error {
	var (
		totals  cache.Totals
		extent  changelog.Extent
		effects cache.Effects
	)
	err := s.db.Update(s.scope, func(tx *kv.Tx) error {
		c := s.open(tx)
		if err := write(c); err != nil {
			return err
		}
		effects = c.Flush()
		for _, hook := range s.beforeCommit {
			hook(tx, effects)
		}
		totals, extent = c.Totals, c.Log.Extent()
		return nil
	})
	if err != nil {
		return err
	}
	s.totals, s.extent = totals, extent
	for _, hook := range s.afterCommit {
		hook(effects)
	}
	return nil
}

// Read is View under the lock.
func (s *Store) Read(read func(*cache.Cache) error) error {
	s.RLock()
	defer s.RUnlock()
	return s.View(read)
}

// Write is Update under the lock.
func (s *Store) Write(write func(*cache.Cache) error) error {
	s.Lock()
	defer s.Unlock()
	return s.Update(write)
}

var errDropped = errors.New("the transaction is dropped")

// Attempt is Write that commits only if try returns true, which it reports. If not, it
// commits otherwise instead, with no other transaction in between.
func (s *Store) Attempt(try func(*cache.Cache) bool, otherwise func(*cache.Cache)) (isCommitted bool, err error) {
	s.Lock()
	defer s.Unlock()
	err = s.Update(func(c *cache.Cache) error {
		if !try(c) {
			return errDropped
		}
		return nil
	})
	if !errors.Is(err, errDropped) {
		return err == nil, err
	}
	return false, s.Update(func(c *cache.Cache) error {
		otherwise(c)
		return nil
	})
}
