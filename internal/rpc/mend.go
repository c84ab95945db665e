package rpc

import (
	"context"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Mend implements protocol.Service.
func (c *Client) Mend(ctx context.Context, volume tree.ID, chunks []content.Chunk) (lost []content.Ref, err error) {
	request := encodeChunks(volume[:], chunks, 0, content.Bundle)
	size, plain := int64(proto.Size(request)), plainBytes(each(chunks, func(c content.Chunk) content.Ref { return c.Ref }))
	err = c.transfer(ctx, traffic.Up, size, plain, func(trailer grpc.CallOption) (int64, error) {
		reply, err := c.vice.MendChunks(withSize(ctx, request), request, trailer)
		if err != nil {
			return size, fromStatus(err)
		}
		var d decoder
		lost = each(reply.GetRefs(), d.ref)
		return size, d.err
	})
	return lost, err
}

func (s *server) MendChunks(ctx context.Context, m *vicepb.Chunks) (*vicepb.LostChunks, error) {
	defer func(began time.Time) { tellService(ctx, time.Since(began)) }(time.Now())
	var d decoder
	volume, chunks := d.id(m.GetVolume()), d.chunks(m)
	if d.err != nil {
		return nil, toStatus(d.err)
	}
	lost, err := s.service.Mend(ctx, volume, chunks)
	return &vicepb.LostChunks{Refs: each(lost, encodeRef)}, toStatus(err)
}
