package service

import (
	"context"
	"fmt"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// A call without a caller is the server's own, or comes over plaintext. It may
// do anything. Package rpc has checked that a caller's role may make the call.

func mayRead(ctx context.Context, state protocol.Volume) error {
	if who, known := protocol.Caller(ctx); known {
		return state.MayRead(who)
	}
	return nil
}

func mayWrite(ctx context.Context, state protocol.Volume) error {
	if who, known := protocol.Caller(ctx); known {
		return state.MayWrite(who)
	}
	return nil
}

// nodeOf returns the name of the node that makes a call, if a node does. A user
// counts as a node, under a name that no Kubernetes Node can have.
func nodeOf(ctx context.Context) string {
	switch who, _ := protocol.Caller(ctx); who.Role {
	case pki.Node:
		return who.String()
	case pki.User:
		return fmt.Sprintf("user_%.200s", who.Name)
	default:
		return ""
	}
}

// shown returns a volume's state as the caller is to see it.
func shown(ctx context.Context, state protocol.Volume) protocol.Volume {
	state.Caller, state.ReadOnly = nodeOf(ctx), state.ReadOnly || mayWrite(ctx, state) != nil
	return state
}
