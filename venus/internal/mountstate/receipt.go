package mountstate

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// Call identifies a request of the kernel, which after a crash may come again.
type Call struct {
	ID uint64
	// Slot is not used for another call until this one has been answered.
	Slot int
}

type callKey struct{}

// WithCall returns a context with which an update that goes through Once takes effect
// once, however often the kernel makes call.
func WithCall(ctx context.Context, call Call) context.Context {
	return context.WithValue(ctx, callKey{}, call)
}

// Receipt says that a call has taken effect, and on what.
type Receipt struct {
	Call   uint64     `cbor:"1,keyasint"`
	Node   cache.Node `cbor:"2,keyasint,omitzero"`
	Object tree.ID    `cbor:"3,keyasint,omitzero"`
}

// Sign writes a call's receipt in the transaction of c.
type Sign func(c *cache.Cache, node cache.Node, object tree.ID)

// Once runs update, unless an earlier process has done so for the call of ctx.
// update must sign the receipt in its transaction.
func (m *Mount) Once(ctx context.Context, update func(Sign) error) (r Receipt, isRepeat bool, err error) {
	call, isCall := ctx.Value(callKey{}).(Call)
	if isCall {
		m.meta.RLock()
		r, isRepeat = m.done[call.ID]
		m.meta.RUnlock()
	}
	if isRepeat {
		return r, true, nil
	}
	err = update(func(c *cache.Cache, node cache.Node, object tree.ID) {
		r = Receipt{Call: call.ID, Node: node, Object: object}
		if isCall {
			m.Keep(c.Tx(), func(tx *kv.Tx) { receiptRows.Put(tx, kv.Number(uint64(call.Slot)), r) })
		}
	})
	return r, false, err
}
