package rpc

import (
	"cmp"
	"context"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/peer"
	"google.golang.org/protobuf/proto"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
)

// Gate decides when the server goes on with a call of a client. The server calls
// leave when that part of the call is over.
type Gate func(ctx context.Context, client string, size int64) (leave func(), err error)

// Gates bound a server's memory. A call waits for them unread, so it costs a
// flow-control window rather than its size.
type Gates struct {
	// Uploads and Batches are held for a whole call, and get the size that its
	// client has declared.
	Uploads, Batches Gate
	// Fetches is held until the last reply is on its way.
	Fetches Gate
	// Reading is held while a request is read, which may be larger than was declared.
	Reading Gate
}

// describe returns Vice's calls, each behind its gates. gRPC reads a unary request
// before any handler runs, so those are served as streams of one message each
// way, which is the same on the wire.
func (g Gates) describe() *grpc.ServiceDesc {
	desc := vicepb.Vice_ServiceDesc
	desc.Methods, desc.Streams = nil, slices.Clone(desc.Streams)
	for _, method := range vicepb.Vice_ServiceDesc.Methods {
		desc.Streams = append(desc.Streams, grpc.StreamDesc{StreamName: method.MethodName, Handler: asStream(method.Handler)})
	}
	for i, call := range desc.Streams {
		handler := call.Handler
		switch call.StreamName {
		case "Probe": // a sign of life waits for nothing
			handler = receiving(handler, func(grpc.ServerStream, any) error { return nil })
		case "Share":
			handler = g.firstInTurn(handler)
		case "PutChunks", "MendChunks", "Stage":
			handler = behind(g.Uploads, receiving(handler, g.asDeclared))
		case "Reintegrate", "CommitStaged":
			handler = behind(g.Batches, receiving(handler, g.asDeclared))
		case "Changes", "List", "Validate", "HasChunks", "GetChunks", "ListConflicts", "ListKeptFiles", "ListVolumes":
			handler = behind(g.Fetches, receiving(handler, g.inTurn))
		default:
			handler = receiving(handler, g.inTurn)
		}
		desc.Streams[i].Handler = handler
	}
	return &desc
}

func asStream(handler grpc.MethodHandler) grpc.StreamHandler {
	return func(server any, stream grpc.ServerStream) error {
		reply, err := handler(server, stream.Context(), stream.RecvMsg, nil)
		if err != nil {
			return err
		}
		return stream.SendMsg(reply)
	}
}

func behind(gate Gate, handler grpc.StreamHandler) grpc.StreamHandler {
	return func(server any, stream grpc.ServerStream) error {
		ctx := stream.Context()
		leave, err := gate(ctx, ClientOf(ctx), declaredSize(ctx))
		if err != nil {
			return toStatus(err)
		}
		defer leave()
		return handler(server, stream)
	}
}

// receiving makes handler get its request through receive.
func receiving(handler grpc.StreamHandler, receive func(grpc.ServerStream, any) error) grpc.StreamHandler {
	return func(server any, stream grpc.ServerStream) error {
		return handler(server, receivingStream{stream, receive})
	}
}

type receivingStream struct {
	grpc.ServerStream
	receive func(grpc.ServerStream, any) error
}

func (s receivingStream) RecvMsg(request any) error { return s.receive(s.ServerStream, request) }

// asDeclared has turns of its own, so that slow uploads hold up no other request.
func (g Gates) asDeclared(stream grpc.ServerStream, request any) error {
	m, _ := request.(proto.Message)
	bounded := &declared{Message: m, size: declaredSize(stream.Context())}
	return cmp.Or(g.read(stream, ClientOf(stream.Context())+" sending", bounded), toStatus(bounded.refusal))
}

func (g Gates) inTurn(stream grpc.ServerStream, request any) error {
	return g.read(stream, ClientOf(stream.Context()), request)
}

// firstInTurn is for a call whose client may be idle between messages. To wait for
// those in turn would keep the client's other requests from being read.
func (g Gates) firstInTurn(handler grpc.StreamHandler) grpc.StreamHandler {
	return func(server any, stream grpc.ServerStream) error {
		isFirst := true
		return handler(server, receivingStream{stream, func(stream grpc.ServerStream, m any) error {
			if !isFirst {
				return stream.RecvMsg(m)
			}
			isFirst = false
			return g.inTurn(stream, m)
		}})
	}
}

func (g Gates) read(stream grpc.ServerStream, client string, request any) error {
	leave, err := g.Reading(stream.Context(), client, 0)
	if err != nil {
		return toStatus(err)
	}
	defer leave()
	return stream.RecvMsg(request)
}

// ClientOf returns whose share of the server a call takes. A node has one, however
// many connections it opens.
func ClientOf(ctx context.Context) string {
	if who, _ := protocol.Caller(ctx); who.IsLimited() {
		return who.String()
	}
	return addressOf(ctx)
}

func addressOf(ctx context.Context) string {
	client, _ := peer.FromContext(ctx)
	return client.Addr.String()
}
