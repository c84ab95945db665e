package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Chunks implements protocol.Service.
func (c *Client) Chunks(volume tree.ID) content.Store { return remoteChunks{c, volume[:]} }

type remoteChunks struct {
	client *Client
	volume []byte
}

func (r remoteChunks) Has(ctx context.Context, refs []content.Ref) (has []bool, err error) {
	request := &vicepb.ChunksRequest{Volume: r.volume, Refs: each(refs, encodeRef)}
	size := int64(proto.Size(request))
	err = r.client.transfer(ahead(ctx), traffic.Up, size, 0, func(trailer grpc.CallOption) (int64, error) {
		reply, err := r.client.vice.HasChunks(ctx, request, trailer)
		has = reply.GetHas()
		return size, fromStatus(err)
	})
	return has, err
}

func (s *server) HasChunks(ctx context.Context, m *vicepb.ChunksRequest) (*vicepb.HasChunksReply, error) {
	defer func(began time.Time) { tellService(ctx, time.Since(began)) }(time.Now())
	var d decoder
	volume, refs := d.id(m.GetVolume()), d.refs(m.GetRefs())
	if d.err != nil {
		return nil, toStatus(d.err)
	}
	has, err := s.service.Chunks(volume).Has(ctx, refs)
	return &vicepb.HasChunksReply{Has: has}, toStatus(err)
}

func (r remoteChunks) Put(ctx context.Context, chunks []content.Chunk) error {
	request := encodeChunks(r.volume, chunks, r.Pace(true).BundleBelow, r.client.bundler(ctx))
	size, plain := int64(proto.Size(request)), plainBytes(each(chunks, func(c content.Chunk) content.Ref { return c.Ref }))
	if plain == 0 {
		ctx = ahead(ctx)
	}
	return r.client.transfer(ctx, traffic.Up, size, plain, func(trailer grpc.CallOption) (int64, error) {
		_, err := r.client.vice.PutChunks(withSize(ctx, request), request, trailer)
		return size, fromStatus(err)
	})
}

func (s *server) PutChunks(ctx context.Context, m *vicepb.Chunks) (*vicepb.Empty, error) {
	defer func(began time.Time) { tellService(ctx, time.Since(began)) }(time.Now())
	var d decoder
	volume, chunks := d.id(m.GetVolume()), d.chunks(m)
	if d.err != nil {
		return nil, toStatus(d.err)
	}
	return &vicepb.Empty{}, toStatus(s.service.Chunks(volume).Put(ctx, chunks))
}

func (r remoteChunks) Get(ctx context.Context, refs []content.Ref) (chunks []content.Chunk, err error) {
	request := &vicepb.ChunksRequest{Volume: r.volume, Refs: each(refs, encodeRef), BundleBelow: r.Pace(false).BundleBelow}
	plain := plainBytes(refs)
	expected := int64(len(refs)) * usualIndex
	if plain > 0 && r.client.pacer != nil {
		_, shrinkage := r.client.pacer.Window(traffic.Down)
		expected = int64(float64(plain) * shrinkage)
	}
	err = r.client.transfer(ctx, traffic.Down, expected, plain, func(trailer grpc.CallOption) (wire int64, err error) {
		call := func(ctx context.Context, m *vicepb.ChunksRequest, _ ...grpc.CallOption) (grpc.ServerStreamingClient[vicepb.Chunks], error) {
			return r.client.vice.GetChunks(ctx, m, trailer)
		}
		err = receive(ctx, call, request, func(d *decoder, m *vicepb.Chunks) {
			wire += int64(proto.Size(m))
			rest := refs[len(chunks):]
			run, err := decodeFound(m, rest[:min(len(m.GetChunks()), len(rest))])
			if chunks = append(chunks, run...); err == nil && len(run) == 0 {
				err = errors.New("a reply holds no chunk")
			}
			d.check(err)
		})
		return wire, err
	})
	if err == nil && len(chunks) != len(refs) {
		err = fmt.Errorf("asked for %d chunks and got %d", len(refs), len(chunks))
	}
	return chunks, err
}

// usualIndex is about the size of an index.
const usualIndex = 3 << 10

// GetChunks answers in replies of about replyBytes, so that is all that a slow
// reader makes the server hold.
func (s *server) GetChunks(m *vicepb.ChunksRequest, stream grpc.ServerStreamingServer[vicepb.Chunks]) error {
	var (
		d       decoder
		ctx     = stream.Context()
		service time.Duration
	)
	defer func() { tellService(ctx, service) }()
	volume, refs := d.id(m.GetVolume()), d.refs(m.GetRefs())
	if d.checkCost(refs); d.err != nil {
		return toStatus(d.err)
	}
	for len(refs) > 0 {
		began := time.Now()
		chunks, err := getRun(ctx, s.service.Chunks(volume), refs)
		if err != nil {
			return toStatus(err)
		}
		reply := encodeBundled(chunks, m.GetBundleBelow())
		refs, service = refs[len(chunks):], service+time.Since(began)
		if err := stream.Send(reply); err != nil {
			return err
		}
	}
	return nil
}

// getRun returns the first of refs, until they take replyBytes as they are stored.
func getRun(ctx context.Context, source content.Source, refs []content.Ref) (chunks []content.Chunk, err error) {
	for size := 0; size < replyBytes && len(chunks) < len(refs); {
		step := refs[len(chunks):]
		n := 1
		for cost := step[0].Cost(); n < len(step) && cost < replyBytes; n++ {
			cost += step[n].Cost()
		}
		found, err := source.Get(ctx, step[:n])
		if err != nil {
			return nil, err
		}
		for _, chunk := range found {
			chunks, size = append(chunks, chunk), size+len(chunk.Packed)
		}
	}
	return chunks, nil
}

// encodeChunks is for chunks that are put. It bundles the loose ones below a size,
// whose hashes the server works out. The others carry their Refs.
func encodeChunks(volume []byte, chunks []content.Chunk, bundleBelow int64, bundle func([][]byte) []byte) *vicepb.Chunks {
	var plains [][]byte
	encoded := each(chunks, func(c content.Chunk) *vicepb.Chunks_Chunk {
		if plain, _ := c.IfLoose(); c.IsWorthBundling(bundleBelow) {
			plains = append(plains, plain)
			return &vicepb.Chunks_Chunk{Bundled: int64(len(plain))}
		}
		return &vicepb.Chunks_Chunk{Ref: encodeRef(c.Ref), Packed: c.Packed}
	})
	return &vicepb.Chunks{Volume: volume, Chunks: encoded, Bundle: bundle(plains)}
}

func (d *decoder) chunks(m *vicepb.Chunks) []content.Chunk {
	refs := each(m.GetChunks(), func(c *vicepb.Chunks_Chunk) content.Ref {
		return cmp.Or(content.Ref{Size: min(max(c.GetBundled(), 0), content.MaxCallBytes)}, d.ref(c.GetRef()))
	})
	if d.checkCost(refs); d.err != nil {
		return nil
	}
	chunks, err := decodeChunks(m, refs, func(_ content.Ref, plain []byte) content.Chunk { return content.Pack(content.LeafOf(plain), plain) })
	d.check(err)
	return chunks
}

// encodeFound is for chunks that were asked for; the caller has their Refs.
func encodeFound(chunks []content.Chunk) *vicepb.Chunks { return encodeBundled(chunks, 0) }

// encodeBundled is encodeFound, but bundles the chunks below a size. A large one
// that is stored loose would not shrink.
func encodeBundled(chunks []content.Chunk, below int64) *vicepb.Chunks {
	var plains [][]byte
	encoded := each(chunks, func(c content.Chunk) *vicepb.Chunks_Chunk {
		if _, isLoose := c.IfLoose(); c.Ref.Level == 0 && c.Ref.Size < below && (!isLoose || c.Ref.Size < ampleBundleBelow) {
			if plain, err := c.Unpack(); err == nil {
				plains = append(plains, plain)
				return &vicepb.Chunks_Chunk{Bundled: c.Ref.Size}
			}
		}
		return &vicepb.Chunks_Chunk{Packed: c.Packed}
	})
	return &vicepb.Chunks{Chunks: encoded, Bundle: content.Bundle(plains)}
}

func decodeFound(m *vicepb.Chunks, refs []content.Ref) ([]content.Chunk, error) {
	if len(m.GetChunks()) != len(refs) {
		return nil, fmt.Errorf("asked for %d chunks and got %d", len(refs), len(m.GetChunks()))
	}
	return decodeChunks(m, refs, content.Loose)
}

// decodeChunks gives the chunks of m their refs. It has unbundled make those of the bundle.
func decodeChunks(m *vicepb.Chunks, refs []content.Ref, unbundled func(content.Ref, []byte) content.Chunk) ([]content.Chunk, error) {
	var sizes []int64
	for _, c := range m.GetChunks() {
		if c.GetBundled() != 0 {
			sizes = append(sizes, c.GetBundled())
		}
	}
	plains, err := content.Unbundle(m.GetBundle(), sizes)
	if err != nil {
		return nil, err
	}
	chunks := make([]content.Chunk, len(refs))
	for i, c := range m.GetChunks() {
		if chunks[i] = (content.Chunk{Ref: refs[i], Packed: c.GetPacked()}); c.GetBundled() != 0 {
			chunks[i], plains = unbundled(refs[i], plains[0]), plains[1:]
		}
	}
	return chunks, nil
}

func (d *decoder) checkCost(refs []content.Ref) {
	cost := 0
	for _, ref := range refs {
		cost += ref.Cost()
	}
	if len(refs) > content.MaxCallChunks || cost > content.MaxCallBytes {
		d.check(protocol.Errorf(protocol.ErrInvalid, "a call moves at most %d chunks and %d bytes", content.MaxCallChunks, content.MaxCallBytes))
	}
}
