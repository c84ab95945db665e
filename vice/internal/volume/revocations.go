package volume

import (
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// revocations is one row of catalogScope. Each volume's state has a copy.
const revocations kv.Table[protocol.Revocations] = 'x'

// Revocations returns those of the group.
func Revocations(tx *kv.Tx) (all protocol.Revocations) {
	tx.In(catalogScope, func(tx *kv.Tx) { all, _ = revocations.Get(tx, nil) })
	return all
}

// Revoke revokes or reinstates a holder, in the catalog and in every volume, as a commit of run.
func Revoke(tx *kv.Tx, want protocol.Revocation, run uint64) error {
	all := Revocations(tx)
	i, found := slices.BinarySearchFunc(all, want.Holder, func(r protocol.Revocation, holder string) int { return strings.Compare(r.Holder, holder) })
	switch {
	case found && all[i].Reinstated == want.Reinstated, !found && want.Reinstated:
		return nil
	case want.Reinstated:
		all[i].Reinstated = true
	case found:
		all[i] = protocol.Revocation{Holder: want.Holder, Time: max(want.Time, all[i].Time)}
	case len(all) >= protocol.MaxRevocations:
		return protocol.Errorf(protocol.ErrInvalid, "the group has %d revocations, which is the limit; replace the CA instead", len(all))
	default:
		all = slices.Insert(all, i, want)
	}
	tx.In(catalogScope, func(tx *kv.Tx) { revocations.Put(tx, nil, all) })
	for v := range All(tx) {
		v.JoinRun(run)
		v.state.Revoked, v.changed = all, true
	}
	return nil
}
