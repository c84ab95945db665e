package volume

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// More tables of a volume's scope.
const (
	reservations kv.Table[protocol.Reservation] = 'C' // by site and claim
	// A holder's row is never dropped: the node may come back after any time.
	holders kv.Table[holder] = 'H' // by ID
)

// Claimant is a node that asks for reservations.
type Claimant struct {
	Node string `cbor:"1,keyasint"`
	Site string `cbor:"2,keyasint,omitzero"`
}

func (c Claimant) key(claim string) []byte { return []byte(c.Site + "\x00" + claim) }

type holder struct {
	Claimant Claimant `cbor:"1,keyasint"`
	Sequence uint64   `cbor:"2,keyasint,omitzero"`
	// Claims are those that it has, sorted.
	Claims []string `cbor:"3,keyasint,omitempty"`
	// PreemptedAt is the volume's stamp when it was preempted, or 0.
	PreemptedAt uint64 `cbor:"4,keyasint,omitzero"`
	// Snapshot has the volume as it was then, if one could be made. It may have expired since.
	Snapshot tree.ID `cbor:"5,keyasint,omitzero"`
}

func (h holder) has(claim string) bool {
	_, found := slices.BinarySearch(h.Claims, claim)
	return found
}

// Reserve decides a valid request, but for its Preempt.
func (v *Volume) Reserve(from Claimant, request protocol.ReserveRequest) (protocol.Reservations, error) {
	h, isKnown := holders.Get(v.tx, request.Holder[:])
	switch {
	case isKnown && h.Claimant != from:
		return protocol.Reservations{}, protocol.Errorf(protocol.ErrDenied, "these reservations are another node's")
	case h.PreemptedAt > 0:
		return protocol.Reservations{}, protocol.ErrPreempted
	}
	if request.Sequence >= h.Sequence {
		claims := v.reassign(from, request, h.Claims)
		if request.Sequence > h.Sequence || !slices.Equal(claims, h.Claims) {
			h = holder{Claimant: from, Sequence: request.Sequence, Claims: claims}
			holders.Put(v.tx, request.Holder[:], h)
		}
	}
	answer := protocol.Reservations{Sequence: h.Sequence, Claims: map[string]protocol.Reservation{}}
	for _, claim := range request.Claims {
		if held, isHeld := reservations.Get(v.tx, from.key(claim)); isHeld {
			answer.Claims[claim] = held
		}
	}
	return answer, nil
}

// AddsClaims reports whether a request names a claim that its holder does not have.
func (v *Volume) AddsClaims(request protocol.ReserveRequest) bool {
	h, _ := holders.Get(v.tx, request.Holder[:])
	return slices.ContainsFunc(request.Claims, func(claim string) bool { return !h.has(claim) })
}

// reassign takes a holder from the claims that it had to those of its request, and returns those that it has got.
func (v *Volume) reassign(from Claimant, request protocol.ReserveRequest, had []string) (has []string) {
	wanted := slices.Compact(slices.Sorted(slices.Values(request.Claims)))
	for _, claim := range had {
		if _, isKept := slices.BinarySearch(wanted, claim); !isKept {
			reservations.Delete(v.tx, from.key(claim))
		}
	}
	for _, claim := range wanted {
		held, isHeld := reservations.Get(v.tx, from.key(claim))
		switch {
		case !isHeld:
			held = protocol.Reservation{Holder: request.Holder, Node: from.Node}
			reservations.Put(v.tx, from.key(claim), held)
			if v.state.Handovers == 0 {
				v.announceHandover()
			}
		case held.Holder != request.Holder && !held.IsWanted:
			held.IsWanted = true
			reservations.Put(v.tx, from.key(claim), held)
			v.announceHandover()
		}
		if held.Holder == request.Holder {
			has = append(has, claim)
		}
	}
	return has
}

func (v *Volume) announceHandover() {
	v.state.Handovers++
	v.changed = true
}

// IsPreempted reports whether a holder has been preempted. The zero ID has not.
func (v *Volume) IsPreempted(id tree.ID) bool {
	if id.IsZero() {
		return false
	}
	h, _ := holders.Get(v.tx, id[:])
	return h.PreemptedAt > 0
}
