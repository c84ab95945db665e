package locker

import (
	"slices"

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
}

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

// with adds want in the place of what its owner has on the same bytes.
func (t table) with(want Lock) table {
	return append(t.without(func(held Lock) bool { return held.Owner == want.Owner && held.Flock == want.Flock }, want.Lock), want)
}

func (t table) plain() (locks []protocol.Lock) {
	for _, held := range t {
		locks = append(locks, held.Lock)
	}
	return locks
}
