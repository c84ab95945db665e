package protocol

import (
	"time"

	"github.com/kubecoda/kubecoda/internal/tree"
)

const (
	// LeaseTime is how long Vice keeps the locks of a node that does not renew them.
	LeaseTime = 15 * time.Second
	// MaxLocks bounds the locks that one node holds on one file.
	MaxLocks = 1024
	// MaxFileLocks bounds those of all nodes on one file.
	MaxFileLocks = 16 * MaxLocks
)

// Lock is a lock on a file. flock and fcntl locks do not see each other.
type Lock struct {
	// Start and End are the first and the last byte.
	Start     uint64 `cbor:"1,keyasint,omitzero"`
	End       uint64 `cbor:"2,keyasint,omitzero"`
	Exclusive bool   `cbor:"3,keyasint,omitzero"`
	Flock     bool   `cbor:"4,keyasint,omitzero"`
}

// Overlaps reports whether two locks are of one family and have a byte in common.
func (l Lock) Overlaps(other Lock) bool {
	return l.Flock == other.Flock && l.Start <= other.End && other.Start <= l.End
}

// Excludes reports whether two owners cannot hold these locks at once.
func (l Lock) Excludes(other Lock) bool { return l.Overlaps(other) && (l.Exclusive || other.Exclusive) }

// Lease asks Vice to make Locks all that one node holds on one file. Asking again
// renews them, and asking for none releases them.
type Lease struct {
	File tree.ID
	// Request is minted anew for each call. Its session is the holder, and Vice
	// passes over a request that a later one has overtaken.
	Request tree.ID
	Locks   []Lock
	// Node is the asker's name, for others to see. Vice goes by the certificate if there is one.
	Node string
	// Holding says that the node believes that it has a lease already.
	Holding bool
	// Test only asks whether the locks could be had.
	Test bool
}

// Validate refuses a lease that no Venus would ask for.
func (l Lease) Validate() error {
	if l.File.IsZero() || l.Request.IsZero() || len(l.Locks) > MaxLocks {
		return Errorf(ErrInvalid, "a lease names a file, its holder and at most %d locks", MaxLocks)
	}
	if l.Node != "" {
		return CheckName("node", l.Node)
	}
	return nil
}

// Grant answers a Lease. Unless Blocker or Expired is set, the node has the locks.
type Grant struct {
	// Blocker is another node's lock that is in the way. Nothing has changed.
	Blocker *Lock
	// Holder is the node that has Blocker, if it has given its name.
	Holder string
	// IsAlone says that no other holder has a lease on the file.
	IsAlone bool
	// Expired says that the lease which the node was Holding has gone.
	Expired bool
	// Stamp covers all that earlier holders have written.
	Stamp uint64
}
