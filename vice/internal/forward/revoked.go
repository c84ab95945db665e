package forward

import (
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// revocations are the group's as of an index of the log.
type revocations struct {
	applied uint64
	all     protocol.Revocations
}

// Revoked is for rpc.Guard. It goes by what this member has applied; a commit is
// checked again at the leader.
func (m *Member) Revoked(who pki.Identity) error {
	applied, known := m.replica.StateMachine().Applied(), m.revoked.Load()
	if known == nil || known.applied != applied {
		fresh := &revocations{applied: applied}
		err := m.View(func(tx *kv.Tx) error {
			fresh.all = volume.Revocations(tx)
			return nil
		})
		// A member that cannot read its store serves no volume either.
		if err == nil || known == nil {
			known = fresh
			m.revoked.Store(fresh)
		}
	}
	return known.all.Check(who)
}
