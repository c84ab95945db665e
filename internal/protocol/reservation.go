package protocol

import (
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/tree"
)

const (
	// MaxClaims bounds the claims that one node reserves in one volume.
	MaxClaims = 4096
	// maxClaimBytes has room for any volume handle of Kubernetes.
	maxClaimBytes = 640
)

// ErrPreempted is the ErrDenied of every call from a holder that has been preempted.
var ErrPreempted = Errorf(ErrDenied, "this node was declared gone, and another has taken over its claim; "+
	"once no pod here has the volume, the changes that Vice lacks go to a volume of their own; "+
	"if the host has it too, stop `coda csi host` and run `coda csi host --remove`")

// Reserver keeps a claim to one node at a time. A claim is a name under which a volume is used,
// such as a PersistentVolume that is ReadWriteOnce. Each site has its own claims.
//
// A holder is one node's cache of the volume. It keeps its reservation through any outage, until
// it has sent its changes and gives the claim up, or until another holder preempts it.
type Reserver interface {
	// Reserve gives the holder those of the claims that no other has, marks the rest as
	// wanted, and releases all that the request leaves out. It is safe to repeat.
	Reserve(ctx context.Context, volume tree.ID, request ReserveRequest) (Reservations, error)
	// KeepAside is for a holder that has been preempted. If it has changes, it returns the
	// volume that takes them: a copy of this one as it was at the preemption. The answer is
	// zero if it has none, or if Vice no longer has that copy. It is safe to repeat.
	KeepAside(ctx context.Context, volume, holder tree.ID, hasChanges bool) (KeptVolume, error)
}

// ReserveRequest lists all the claims that a holder has or wants.
type ReserveRequest struct {
	Holder tree.ID
	// Sequence rises with each change to Claims. Vice passes over a request that a later one has overtaken.
	Sequence uint64
	// Node is the asker's name, for others to see. Vice goes by the certificate if there is one.
	Node   string
	Claims []string
	// Preempt, unless zero, is another holder of one of the claims. It loses all its reservations.
	Preempt tree.ID
}

// Validate refuses a request that no Venus would make.
func (r ReserveRequest) Validate() error {
	if r.Holder.IsZero() || r.Holder == r.Preempt || len(r.Claims) > MaxClaims {
		return Errorf(ErrInvalid, "a reservation names its holder, and at most %d claims", MaxClaims)
	}
	err := CheckName("node", r.Node)
	for _, claim := range r.Claims {
		err = errors.Join(err, CheckClaim(claim))
	}
	return err
}

// CheckClaim refuses what cannot name a claim.
func CheckClaim(claim string) error {
	if claim == "" || len(claim) > maxClaimBytes {
		return Errorf(ErrInvalid, "the name of a claim has 1 to %d bytes", maxClaimBytes)
	}
	return nil
}

// Reservations answers a ReserveRequest.
type Reservations struct {
	// Sequence is the highest that Vice has seen from the holder.
	Sequence uint64
	// Claims has those of the request that anyone has reserved.
	Claims map[string]Reservation
}

// Reservation says who has a claim.
type Reservation struct {
	Holder tree.ID `cbor:"1,keyasint"`
	// Node is the holder's name within its site.
	Node string `cbor:"2,keyasint"`
	// IsWanted says that another holder has asked for the claim.
	IsWanted bool `cbor:"3,keyasint,omitzero"`
}

// KeptVolume names the volume that takes the late changes of a preempted holder.
type KeptVolume struct {
	ID   tree.ID `cbor:"1,keyasint,omitzero"`
	Name string  `cbor:"2,keyasint,omitzero"`
}

type holderKey struct{}

// WithHolder returns a context whose calls to Vice fail with ErrPreempted once holder has been
// preempted. So that node neither changes the volume, nor learns of its successor's changes.
func WithHolder(ctx context.Context, holder tree.ID) context.Context {
	return context.WithValue(ctx, holderKey{}, holder)
}

// Holder returns the holder that makes a call, or the zero ID.
func Holder(ctx context.Context) tree.ID {
	holder, _ := ctx.Value(holderKey{}).(tree.ID)
	return holder
}
