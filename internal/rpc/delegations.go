package rpc

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Share implements protocol.Service.
func (c *Client) Share(context.Context, tree.ID, <-chan delegation.NodeMessage, func(delegation.ViceMessage)) error {
	return protocol.Errorf(protocol.ErrTooOld, "this Vice lends no delegations")
}
