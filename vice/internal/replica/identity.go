package replica

import (
	"crypto/rand"
	"errors"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/roster"
)

const (
	identities kv.Table[identity]      = 'I' // one row, the member's own
	rosters    kv.Table[roster.Roster] = 'g' // one row, replicated
)

// rosterSubject stands for the roster in commits.
var rosterSubject = tree.ID{}.Derive("roster")

// identity is who a data directory is.
type identity struct {
	Disk string `cbor:"1,keyasint"`
	// Superseded says that the group was recovered without this member.
	Superseded bool `cbor:"2,keyasint,omitzero"`
	// Recovering says that Recover has begun and not ended.
	Recovering bool `cbor:"3,keyasint,omitzero"`
	// Diverged says that the member has applied commits which its group has lost.
	Diverged bool `cbor:"4,keyasint,omitzero"`
}

var errSuperseded = errors.New("the group has been recovered from another member, and this one's data is from before; " +
	"move the data directory aside and start with an empty one")

func (id identity) check() error {
	switch {
	case id.Recovering:
		return errors.New("a recovery of this data directory was interrupted; run `coda vice recover` again")
	case id.Superseded:
		return errSuperseded
	}
	return nil
}

func loadIdentity(db *kv.DB) (id identity, err error) {
	err = db.View(nil, func(tx *kv.Tx) error {
		id, _ = identities.Get(tx, nil)
		return nil
	})
	if err == nil && id.Disk == "" {
		id.Disk = rand.Text()
		err = id.save(db)
	}
	return id, err
}

func (id identity) save(db *kv.DB) error {
	err := db.Update(nil, func(tx *kv.Tx) error {
		identities.Put(tx, nil, id)
		return nil
	})
	if err != nil {
		return err
	}
	return db.Sync()
}

// roster returns what the member has applied. It is zero until the group's
// first commit, and while the member is being rebuilt.
func (s *storage) roster() (current roster.Roster) {
	_ = s.db.View(nil, func(tx *kv.Tx) error { // a store that fails stops the state machine, which reports it
		current, _ = rosters.Get(tx, nil)
		return nil
	})
	return current
}
