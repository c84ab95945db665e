package rpc

import (
	"context"
	"encoding/binary"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/runs"
)

// positionHeader carries runs.Presented: the run in 8 bytes, and then the stamp as a varint.
const positionHeader = "coda-at-bin"

// withoutPosition are the calls that mean the same in every history. A member that lags can answer them at once.
var withoutPosition = map[string]bool{
	vicepb.Vice_Probe_FullMethodName: true, vicepb.Vice_Pulse_FullMethodName: true,
	vicepb.Vice_HasChunks_FullMethodName: true, vicepb.Vice_GetChunks_FullMethodName: true, vicepb.Vice_PutChunks_FullMethodName: true,
}

// sendPosition adds the headers that say in which history the caller is.
func sendPosition(ctx context.Context, method string) context.Context {
	if withoutPosition[method] {
		return ctx
	}
	ctx = sendHolder(ctx)
	p, isPresented := runs.Presented(ctx)
	if !isPresented {
		return ctx
	}
	encoded := binary.AppendUvarint(binary.BigEndian.AppendUint64(nil, p.Run), p.Stamp)
	return metadata.AppendToOutgoingContext(ctx, positionHeader, string(encoded))
}

func presentUnary(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	return invoke(sendPosition(ctx, method), method, request, reply, conn, options...)
}

func presentStream(
	ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption,
) (grpc.ClientStream, error) {
	return open(sendPosition(ctx, method), desc, conn, method, options...)
}

// receivePosition returns the context of a call with the position that its header presents, if any.
func receivePosition(ctx context.Context, header metadata.MD) context.Context {
	const runBytes = 8
	values := header.Get(positionHeader)
	if len(values) == 0 || len(values[0]) <= runBytes {
		return ctx
	}
	encoded := []byte(values[0])
	stamp, _ := binary.Uvarint(encoded[runBytes:])
	return runs.PresentFixed(ctx, runs.Position{Run: binary.BigEndian.Uint64(encoded), Stamp: stamp})
}

func encodeRun(run runs.Run) *vicepb.Run { return &vicepb.Run{Id: run.ID, First: run.First} }

func (d *decoder) runs(m []*vicepb.Run) []runs.Run {
	list := each(m, func(run *vicepb.Run) runs.Run { return runs.Run{ID: run.GetId(), First: run.GetFirst()} })
	if len(list) > 0 {
		d.check(runs.History{Runs: list}.Validate())
	}
	return list
}
