package volume

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// leases holds, by file, the lease of each node that locks it. They are rows
// like any other, so they outlast a leader; they do not raise the stamp.
const leases kv.Table[[]lease] = 'k'

type lease struct {
	// Request is the last one granted. It changes with each renewal.
	Request tree.ID         `cbor:"1,keyasint"`
	Locks   []protocol.Lock `cbor:"2,keyasint,omitempty"`
}

// Lease decides a valid request. isOld reports whether a request was granted at
// least protocol.LeaseTime ago: such a lease gives way to whoever it blocks.
func (v *Volume) Lease(want protocol.Lease, isOld func(request tree.ID) bool) protocol.Grant {
	grant := protocol.Grant{Stamp: v.state.Stamp}
	all, _ := leases.Get(v.tx, want.File[:])
	var (
		others []lease
		own    lease
	)
	for _, held := range all {
		if held.Request.Session() == want.Request.Session() {
			own = held
			continue
		}
		blocker := slices.IndexFunc(held.Locks, func(l protocol.Lock) bool { return slices.ContainsFunc(want.Locks, l.Excludes) })
		if blocker >= 0 && isOld(held.Request) {
			continue
		}
		if others = append(others, held); blocker >= 0 {
			grant.Blocker = &held.Locks[blocker]
		}
	}
	grant.Expired = want.Holding && own.Request.IsZero() && len(want.Locks) > 0
	if grant.Blocker != nil || grant.Expired || want.Test || want.Request.Compare(own.Request) < 0 {
		return grant
	}
	if len(want.Locks) > 0 {
		others = append(others, lease{Request: want.Request, Locks: want.Locks})
	}
	if len(others) == 0 {
		leases.Delete(v.tx, want.File[:])
	} else {
		leases.Put(v.tx, want.File[:], others)
	}
	return grant
}
