package rpc

import (
	"context"
	"strconv"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/protobuf/proto"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
)

const sizeHeader = "coda-bytes"

// Gate decides when the server reads a large request, whose size its client has
// declared. The server calls leave when the call is over.
type Gate func(ctx context.Context, client string, size int64) (leave func(), err error)

// Gated is a service whose large requests wait their turn unread, so that a
// waiting one costs a flow-control window rather than its size.
type Gated interface {
	Gates() (uploads, batches Gate)
}

func withSize(ctx context.Context, m proto.Message) context.Context {
	return metadata.AppendToOutgoingContext(ctx, sizeHeader, strconv.Itoa(proto.Size(m)))
}

// declaredSize assumes the worst of a client that declares none.
func declaredSize(ctx context.Context) int64 {
	for _, text := range metadata.ValueFromIncomingContext(ctx, sizeHeader) {
		if size, err := strconv.ParseInt(text, 10, 64); err == nil && size >= 0 {
			return min(size, MaxMessage)
		}
	}
	return MaxMessage
}

// describe returns Vice's calls. gRPC reads a unary request before any handler
// runs, so gated calls are served as streams of one message each way, which is
// the same on the wire. Stream interceptors see them; unary ones do not.
func describe(service protocol.Service) *grpc.ServiceDesc {
	gated, isGated := service.(Gated)
	if !isGated {
		return &vicepb.Vice_ServiceDesc
	}
	uploads, batches := gated.Gates()
	gates := map[string]Gate{"PutChunks": uploads, "Reintegrate": batches}
	desc := vicepb.Vice_ServiceDesc
	desc.Methods, desc.Streams = nil, append([]grpc.StreamDesc(nil), desc.Streams...)
	for _, method := range vicepb.Vice_ServiceDesc.Methods {
		if gate := gates[method.MethodName]; gate != nil {
			desc.Streams = append(desc.Streams, grpc.StreamDesc{StreamName: method.MethodName, Handler: behind(gate, method.Handler)})
		} else {
			desc.Methods = append(desc.Methods, method)
		}
	}
	return &desc
}

func behind(gate Gate, handler grpc.MethodHandler) grpc.StreamHandler {
	return func(server any, stream grpc.ServerStream) error {
		ctx, size := stream.Context(), declaredSize(stream.Context())
		client, _ := peer.FromContext(ctx)
		leave, err := gate(ctx, client.Addr.String(), size)
		if err != nil {
			return toStatus(err)
		}
		defer leave()
		reply, err := handler(server, ctx, func(request any) error {
			err := stream.RecvMsg(request)
			if m, _ := request.(proto.Message); err == nil && int64(proto.Size(m)) > size {
				return toStatus(protocol.Errorf(protocol.ErrInvalid, "the request is larger than the %d bytes declared", size))
			}
			return err
		}, nil)
		if err != nil {
			return err
		}
		return stream.SendMsg(reply)
	}
}
