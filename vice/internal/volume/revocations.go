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
	i, found := slices.BinarySearchFunc(all, want, compareRevocations)
	switch {
	case found && all[i].Reinstated == want.Reinstated, !found && want.Reinstated:
		return nil
	case want.Reinstated:
		all[i].Reinstated = true
	case found:
		all[i].Time, all[i].Reinstated = max(want.Time, all[i].Time), false
	default:
		if err := checkRoom(all, want); err != nil {
			return err
		}
		all = slices.Insert(all, i, want)
	}
	tx.In(catalogScope, func(tx *kv.Tx) { revocations.Put(tx, nil, all) })
	for v := range All(tx) {
		v.JoinRun(run)
		v.state.Revoked, v.changed = all, true
	}
	return nil
}

// compareRevocations orders by holder, with the hub's entry before the site's.
func compareRevocations(a, b protocol.Revocation) int {
	switch {
	case a.Holder != b.Holder || a.BySite == b.BySite:
		return strings.Compare(a.Holder, b.Holder)
	case a.BySite:
		return 1
	}
	return -1
}

// checkRoom says why all cannot take one more revocation.
func checkRoom(all protocol.Revocations, more protocol.Revocation) error {
	switch {
	case len(all) >= protocol.MaxRevocations:
		return protocol.Errorf(protocol.ErrInvalid, "the group has %d revocations, which is the limit; replace the CA instead", len(all))
	case !more.BySite:
		return nil
	case len(all.MadeBy(more.Site())) >= protocol.MaxSiteRevocations, len(all)-len(all.MadeBy("")) >= protocol.MaxSitesRevocations:
		return protocol.Errorf(protocol.ErrInvalid, "a site can make %d revocations, and all sites together %d; revoke %s at the hub",
			protocol.MaxSiteRevocations, protocol.MaxSitesRevocations, more.Holder)
	}
	return nil
}
