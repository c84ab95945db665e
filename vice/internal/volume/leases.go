package volume

import (
	"cmp"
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
	// Node is the one that was proven to ask, if any. No other can release the locks.
	Node string `cbor:"3,keyasint,omitzero"`
	// Name is what an asker without a certificate has called itself.
	Name string `cbor:"4,keyasint,omitzero"`
}

// Lease decides a valid request. isOld reports whether a request was granted at
// least protocol.LeaseTime ago: such a lease gives way to whoever it blocks.
func (v *Volume) Lease(want protocol.Lease, node string, isOld func(request tree.ID) bool) (protocol.Grant, error) {
	grant := protocol.Grant{Stamp: v.state.Stamp}
	all, _ := leases.Get(v.tx, want.File[:])
	var (
		others []lease
		own    lease
		locks  = len(want.Locks)
	)
	for _, held := range all {
		if held.Request.Session() == want.Request.Session() && held.Node == node {
			own = held
			continue
		}
		blocker := slices.IndexFunc(held.Locks, func(l protocol.Lock) bool { return slices.ContainsFunc(want.Locks, l.Excludes) })
		if blocker >= 0 && isOld(held.Request) {
			continue
		}
		locks += len(held.Locks)
		if others = append(others, held); blocker >= 0 {
			grant.Blocker, grant.Holder = &held.Locks[blocker], cmp.Or(held.Node, held.Name)
		}
	}
	grant.IsAlone = len(others) == 0
	grant.Expired = want.Holding && own.Request.IsZero() && len(want.Locks) > 0
	if grant.Blocker != nil || grant.Expired || want.Test || want.Request.Compare(own.Request) < 0 {
		return grant, nil
	}
	if locks > protocol.MaxFileLocks {
		return grant, protocol.Errorf(protocol.ErrNoSpace, "a file has at most %d locks", protocol.MaxFileLocks)
	}
	if len(want.Locks) > 0 {
		others = append(others, lease{Request: want.Request, Locks: want.Locks, Node: node, Name: want.Node})
	}
	v.putLeases(want.File, others)
	return grant, nil
}

func (v *Volume) putLeases(file tree.ID, all []lease) {
	if len(all) == 0 {
		leases.Delete(v.tx, file[:])
	} else {
		leases.Put(v.tx, file[:], all)
	}
}

// LeasedFiles returns the files on which any node has a lease, unless they are more than limit.
func (v *Volume) LeasedFiles(limit int) (files []tree.ID, areTooMany bool) {
	for key := range leases.Scan(v.tx, nil, nil) {
		if len(files) == limit {
			return nil, true
		}
		files = append(files, tree.ID(key))
	}
	return files, false
}

// ExpireLeases removes the leases that have been given up without a word.
func (v *Volume) ExpireLeases(isAbandoned func(file, request tree.ID) bool) {
	for key, all := range leases.Scan(v.tx, nil, nil) {
		file, before := tree.ID(key), len(all)
		if all = slices.DeleteFunc(all, func(l lease) bool { return isAbandoned(file, l.Request) }); len(all) < before {
			v.putLeases(file, all)
		}
	}
}
