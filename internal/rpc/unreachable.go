package rpc

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
)

// Unreachable returns a Vice whose every call fails with protocol.ErrUnavailable.
func Unreachable() protocol.Service { return &Client{vice: vicepb.NewViceClient(noConnection{})} }

var errNoConnection = status.Error(codes.Unavailable, "Vice cannot be reached")

type noConnection struct{}

func (noConnection) Invoke(context.Context, string, any, any, ...grpc.CallOption) error {
	return errNoConnection
}

func (noConnection) NewStream(context.Context, *grpc.StreamDesc, string, ...grpc.CallOption) (grpc.ClientStream, error) {
	return nil, errNoConnection
}
