package replica

import (
	"crypto/rand"
	"errors"

	"github.com/hashicorp/raft"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/fsm"
	"github.com/kubecoda/kubecoda/vice/internal/roster"
)

// openStopped opens the storage of a member that is not running.
func openStopped(db *kv.DB, dir string) (*storage, error) {
	return openStorage(Config{DB: db, Dir: dir, Room: func(int64) error { return nil }, Changed: func(tree.ID) {}, Fail: func(error) {}})
}

// Recover makes a stopped member the only voter of the next generation of its
// group. The group keeps its roster, so members
// that come back empty are admitted again. An interrupted call can be repeated.
func Recover(db *kv.DB, dir string) error {
	s, err := openStopped(db, dir)
	if err != nil {
		return err
	}
	own, err := s.ownSeat()
	if err != nil {
		return err
	}
	if err := (identity{Disk: s.identity.Disk, Recovering: true}).save(db); err != nil {
		return err
	}
	if err := s.applyAll(); err != nil {
		return err
	}
	next := s.roster()
	if next.Group == "" {
		return errors.New("it has none of its group's commits; use another member, or found a new group on empty directories")
	}
	next.Generation++
	changes, err := db.Prepare(nil, func(tx *kv.Tx) error {
		rosters.Put(tx, nil, next)
		return nil
	})
	if err != nil {
		return err
	}
	index := max(s.state.Applied(), s.log.Extent().Last) + 1
	if err := s.state.Apply(index, fsm.Entry{Changes: changes, Fence: true}.Encode()); err != nil {
		return err
	}
	// With a new disk ID the member is deaf to the old ones, should they return.
	own.Disk = rand.Text()
	alone := raft.Configuration{Servers: []raft.Server{{ID: raft.ServerID(own.Disk), Address: addressOf(own)}}}
	return s.snapshots.Restart(index, alone, func(tx *kv.Tx) { identities.Put(tx, nil, identity{Disk: own.Disk}) })
}

// ownSeat finds the member in the newest configuration that has it.
func (s *storage) ownSeat() (own roster.Seat, err error) {
	look := func(configuration raft.Configuration) {
		for _, server := range configuration.Servers {
			if string(server.ID) == s.identity.Disk {
				own = seatOf(server.ID, server.Address)
			}
		}
	}
	metas, err := s.snapshots.List()
	for _, meta := range metas {
		look(meta.Configuration)
	}
	err = errors.Join(err, s.eachLog(0, func(log *raft.Log) error {
		if log.Type == raft.LogConfiguration {
			look(raft.DecodeConfiguration(log.Data))
		}
		return nil
	}))
	if err == nil && own.Disk == "" {
		err = errors.New("it has never been a member of a group, so there is nothing to recover from")
	}
	return own, err
}

// applyAll applies the whole log: any entry may have been committed.
func (s *storage) applyAll() error {
	return s.eachLog(s.state.Applied()+1, func(log *raft.Log) error {
		if log.Type != raft.LogCommand && log.Type != raft.LogConfiguration {
			return nil
		}
		if err := s.state.Apply(log.Index, entryOf(log)); !errors.Is(err, fsm.ErrStale) {
			return err
		}
		return nil
	})
}

func (s *storage) eachLog(from uint64, use func(*raft.Log) error) (err error) {
	extent := s.log.Extent()
	for index := max(from, extent.First, 1); index <= extent.Last && err == nil; index++ {
		var log raft.Log
		if err = s.log.GetLog(index, &log); err == nil {
			err = use(&log)
		}
	}
	return err
}

// Inspect finishes what a crash has interrupted in a stopped member's store,
// and reads its whole log.
func Inspect(db *kv.DB, dir string) error {
	s, err := openStopped(db, dir)
	if err != nil {
		return err
	}
	return s.eachLog(0, func(*raft.Log) error { return nil })
}
