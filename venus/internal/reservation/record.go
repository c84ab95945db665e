// Package reservation keeps a claim to one node at a time, as Kubernetes' ReadWriteOnce promises.
//
// A node reserves a claim at Vice before a pod gets it. The node then keeps the reservation, also
// with no pod and across reboots, so that its next pod can start offline. It gives the reservation
// up only when another node has asked for it, no pod here has the claim, and Vice has the whole log.
//
// A node that is declared gone is preempted. Vice refuses all its calls from then on, so its cache
// stays in the history that it knew, and its log can apply to a copy of the volume from that time.
package reservation

import (
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Record is what a node stores about its reservations in one volume.
type Record struct {
	// Holder is minted at the first reservation, and Node is the machine's name at that time.
	Holder tree.ID `cbor:"1,keyasint,omitzero"`
	Node   string  `cbor:"2,keyasint,omitzero"`
	// Claims has all that Vice may have reserved for the holder. It is true for those that Vice
	// has, and whose last holder's changes are in the cache. Only those can be used offline.
	Claims map[string]bool `cbor:"3,keyasint,omitempty"`
	// Sequence rises when Vice must be asked anew, as when a claim is added or removed.
	Sequence uint64 `cbor:"4,keyasint,omitzero"`
	// IsInherited is set for a volume from a release without reservations. Until the node has heard
	// of a reservation in it, its pods start offline, since any claim may have been this node's.
	IsInherited bool `cbor:"5,keyasint,omitzero"`
	IsPreempted bool `cbor:"6,keyasint,omitzero"`
	// Kept is where the log of a preempted node goes, once that is known.
	Kept protocol.KeptVolume `cbor:"7,keyasint,omitzero"`
	// IsDoubted is set while the node may have been preempted, and has not asked Vice since.
	IsDoubted bool `cbor:"8,keyasint,omitzero"`
	// Ousted is the last holder that this one has preempted.
	Ousted tree.ID `cbor:"9,keyasint,omitzero"`
}

func (r Record) clone() Record {
	claims := map[string]bool{}
	maps.Copy(claims, r.Claims)
	r.Claims = claims
	return r
}

func (r *Record) add(claim string) {
	if _, isListed := r.Claims[claim]; !isListed {
		r.Claims[claim] = false
		r.Sequence++
	}
}

func (r *Record) remove(claim string) {
	if _, isListed := r.Claims[claim]; isListed {
		delete(r.Claims, claim)
		r.Sequence++
	}
}

// skipPast is for a cache that has been put back from a copy, whose request Vice has passed over.
// Other nodes may have had its claims since the copy was made.
func (r *Record) skipPast(sequence uint64) {
	r.Sequence = max(r.Sequence, sequence+1)
	for claim := range r.Claims {
		r.Claims[claim] = false
	}
}

// hasLostPreemption reports whether Vice gives a claim of this holder to the one that it was taken from.
func (r Record) hasLostPreemption(answer protocol.Reservations) bool {
	for claim, held := range answer.Claims {
		if r.Claims[claim] && held.Holder == r.Ousted {
			return true
		}
	}
	return false
}

func (r Record) request(preempt tree.ID) protocol.ReserveRequest {
	return protocol.ReserveRequest{Holder: r.Holder, Sequence: r.Sequence, Node: r.Node, Claims: slices.Sorted(maps.Keys(r.Claims)), Preempt: preempt}
}
