package publisher

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus"
)

// reserveTimeout ends the wait for another node, so that the pod gets an Event. kubelet then tries again.
const reserveTimeout = 8 * time.Second

// ErrNotReserved is wrapped by Publish while a claim that is for one node at a time cannot be had on this one.
var ErrNotReserved = errors.New("waiting for CodaVolume")

// NodeIsGone reports whether a node has been declared gone, so that its claims can be taken from it.
type NodeIsGone func(ctx context.Context, node string) bool

// reserve lets a new pod have a mounted volume. Call done once its publication is in the ledger.
func (p *Publisher) reserve(ctx context.Context, pub publication) (done func(), err error) {
	switch {
	case p.venus.IsPreempted(pub.Volume.Name):
		err = protocol.ErrPreempted
	case pub.Claim == "":
		return func() {}, nil
	default:
		ctx, cancel := context.WithTimeout(ctx, reserveTimeout)
		defer cancel()
		done, err = p.venus.Reserve(ctx, pub.Volume.Name, pub.Claim, p.nodeIsGone)
	}
	if held, isHeld := errors.AsType[venus.HeldError](err); isHeld {
		err = fmt.Errorf("%w; if %s is gone for good, give it the taint node.kubernetes.io/out-of-service or delete the Node", err, held.Node)
	}
	if err != nil {
		return nil, fmt.Errorf("%w %q, whose claim is for one node at a time: %w", ErrNotReserved, pub.CodaVolume, err)
	}
	return done, nil
}

// IsClaimInUse reports whether a pod has a claim of a volume, by the volume's name at Vice.
func (p *Publisher) IsClaimInUse(volume, claim string) bool {
	return slices.ContainsFunc(p.ledger.all(), func(pub publication) bool { return pub.Volume.Name == volume && pub.Claim == claim })
}
