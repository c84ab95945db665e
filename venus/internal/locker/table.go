package locker

import (
	"cmp"
	"math"
	"slices"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// Lock is a program's lock.
type Lock struct {
	protocol.Lock
	// Owner is the kernel's token for the process, or for the open file. An owner's
	// locks never exclude each other.
	Owner uint64 `cbor:"10,keyasint"`
	Pid   uint32 `cbor:"11,keyasint"`
	// Node and Handle are what the lock was taken through.
	Node   volume.Node `cbor:"12,keyasint"`
	Handle uint64      `cbor:"13,keyasint"`
	// Reach is the Locker's to set.
	Reach Reach `cbor:"14,keyasint,omitzero"`
}

// Reach says whom a lock excludes.
type Reach uint8

// The reaches. All but the first are for the index of a SQLite log: see sqlite.go.
const (
	AllNodes Reach = iota
	// IndexUser and IndexReader exclude programs on this node alone.
	IndexUser
	IndexReader
	// IndexWriter also excludes the IndexWriters of other nodes.
	IndexWriter
)

func (r Reach) isAcrossNodes() bool { return r == AllNodes || r == IndexWriter }

// WholeFile is the span of all the bytes that a file can have.
var WholeFile = protocol.Lock{End: math.MaxInt64}

// table is the locks on one file. It is never changed in place.
type table []Lock

func (t table) blocker(want Lock) (Lock, bool) {
	for _, held := range t {
		if held.Owner != want.Owner && held.Excludes(want.Lock) {
			return held, true
		}
	}
	return Lock{}, false
}

func (t table) weakenedBy(want Lock) bool {
	return !want.Exclusive && slices.ContainsFunc(t, func(held Lock) bool {
		return held.Owner == want.Owner && held.Exclusive && held.Overlaps(want.Lock)
	})
}

// without cuts the bytes of span out of the locks that match, whatever their family.
func (t table) without(match func(Lock) bool, span protocol.Lock) (rest table) {
	for _, held := range t {
		if span.Flock = held.Flock; !match(held) || !held.Overlaps(span) {
			rest = append(rest, held)
			continue
		}
		if before := held; held.Start < span.Start {
			before.End = span.Start - 1
			rest = append(rest, before)
		}
		if after := held; held.End > span.End {
			after.Start = span.End + 1
			rest = append(rest, after)
		}
	}
	return rest
}

// with adds want in the place of what its owner has on the same bytes. As on a local disk,
// it joins the owner's like locks on either side.
func (t table) with(want Lock) table {
	isOwn := func(held Lock) bool { return held.Owner == want.Owner && held.Flock == want.Flock }
	rest := t.without(isOwn, want.Lock)
	rest = slices.DeleteFunc(rest, func(held Lock) bool {
		isLike := isOwn(held) && held.Exclusive == want.Exclusive && held.Reach == want.Reach && held.Handle == want.Handle
		isBeside := held.End+1 == want.Start || want.End+1 == held.Start
		if isLike && isBeside {
			want.Start, want.End = min(want.Start, held.Start), max(want.End, held.End)
		}
		return isLike && isBeside
	})
	return append(rest, want)
}

// guardsWrites reports whether other nodes must see what was written under any of the locks.
func (t table) guardsWrites() bool {
	return slices.ContainsFunc(t, func(held Lock) bool { return held.Exclusive && held.Reach.isAcrossNodes() })
}

// rights returns what a delegation must have for the node to hold the locks without a lease.
func (t table) rights() (rights delegation.Rights) {
	for _, held := range t {
		switch {
		case held.Reach == IndexUser:
		case held.Reach != AllNodes:
			rights |= delegation.Write
		case held.Exclusive:
			rights |= delegation.Lock
		default:
			rights |= delegation.ShareLock
		}
	}
	return rights
}

// leased returns the locks as other nodes see them, sorted. If they are more than a lease
// holds, each kind becomes one lock from its first byte to its last.
func (t table) leased() (locks []protocol.Lock) {
	for _, held := range t {
		switch held.Reach {
		case AllNodes:
			locks = append(locks, held.Lock)
		case IndexWriter:
			locks = append(locks, indexWriter)
		}
	}
	slices.SortFunc(locks, func(a, b protocol.Lock) int {
		return cmp.Or(cmp.Compare(kindOf(a), kindOf(b)), cmp.Compare(a.Start, b.Start), cmp.Compare(a.End, b.End))
	})
	if locks = slices.Compact(locks); len(locks) <= protocol.MaxLocks {
		return locks
	}
	var joined []protocol.Lock
	for _, lock := range locks {
		if last := len(joined) - 1; last >= 0 && kindOf(joined[last]) == kindOf(lock) {
			joined[last].End = max(joined[last].End, lock.End)
		} else {
			joined = append(joined, lock)
		}
	}
	return joined
}

func kindOf(lock protocol.Lock) (kind int) {
	if lock.Flock {
		kind += 2
	}
	if lock.Exclusive {
		kind++
	}
	return kind
}
