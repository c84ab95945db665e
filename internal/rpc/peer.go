package rpc

import (
	"bytes"
	"context"
	"net"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
)

// Host is the member that answers the calls of Links.
type Host struct {
	protocol.Peer
	Disk     string
	Greeting func() protocol.Greeting
	// Accept hands a connection to Raft, which closes it.
	Accept func(context.Context, net.Conn) error
}

// RegisterHost makes s answer for host.
func RegisterHost(s *grpc.Server, host Host) { vicepb.RegisterPeerServer(s, &peerServer{host: host}) }

type peerServer struct {
	vicepb.UnimplementedPeerServer
	host Host
}

func (s *peerServer) Greet(context.Context, *vicepb.Empty) (*vicepb.Greeting, error) {
	g := s.host.Greeting()
	return &vicepb.Greeting{
		Member: encodeMember(g.Member), Disk: g.Disk, Empty: g.Empty, Founders: g.Founders, Group: g.Group, Generation: g.Generation,
	}, nil
}

// checkDisk keeps a server with a new disk from answering as its former self.
func (s *peerServer) checkDisk(ctx context.Context) error {
	if !slices.Contains(metadata.ValueFromIncomingContext(ctx, diskHeader), s.host.Disk) {
		return protocol.Errorf(protocol.ErrUnavailable, "the server at that address has another disk than the member had")
	}
	return nil
}

func (s *peerServer) Raft(stream grpc.BidiStreamingServer[vicepb.Bytes, vicepb.Bytes]) error {
	near, far := net.Pipe()
	defer far.Close()
	err := s.checkDisk(stream.Context())
	if err == nil {
		err = s.host.Accept(stream.Context(), near)
	}
	if err == nil {
		err = stream.Send(&vicepb.Bytes{})
	}
	if err == nil {
		splice(stream, far)
	}
	return toStatus(err)
}

// splice copies both ways until either side ends. The caller must then end the stream.
func splice(stream interface {
	Send(*vicepb.Bytes) error
	Recv() (*vicepb.Bytes, error)
}, conn net.Conn,
) {
	defer conn.Close()
	go func() {
		defer conn.Close()
		for {
			m, err := stream.Recv()
			if err == nil {
				_, err = conn.Write(m.GetData())
			}
			if err != nil {
				return
			}
		}
	}()
	for buffer := make([]byte, replyBytes); ; {
		n, err := conn.Read(buffer)
		if err != nil || stream.Send(&vicepb.Bytes{Data: bytes.Clone(buffer[:n])}) != nil {
			return
		}
	}
}

func (s *peerServer) Barrier(ctx context.Context, m *vicepb.BarrierRequest) (*vicepb.BarrierReply, error) {
	if err := s.checkDisk(ctx); err != nil {
		return nil, toStatus(err)
	}
	index, err := s.host.Barrier(ctx, m.GetFence())
	return &vicepb.BarrierReply{Index: index}, toStatus(err)
}

func (s *peerServer) DigestLog(ctx context.Context, m *vicepb.DigestLogRequest) (*vicepb.LogDigests, error) {
	if err := s.checkDisk(ctx); err != nil {
		return nil, toStatus(err)
	}
	digests, err := s.host.DigestLog(ctx, m.GetLast())
	reply := &vicepb.LogDigests{Entries: map[uint64]*vicepb.LogDigests_Entry{}}
	for index, digest := range digests {
		reply.Entries[index] = &vicepb.LogDigests_Entry{Term: digest.Term, Hash: digest.Hash}
	}
	return reply, toStatus(err)
}

func (s *peerServer) ask(ctx context.Context, m *vicepb.ChunksRequest, call func(protocol.Replica, context.Context, []content.Ref) ([]bool, error)) (*vicepb.HasChunksReply, error) {
	d := decoder{err: s.checkDisk(ctx)}
	pool, refs := d.id(m.GetVolume()), d.refs(m.GetRefs())
	if d.err != nil {
		return nil, toStatus(d.err)
	}
	has, err := call(s.host.Replica(pool), ctx, refs)
	return &vicepb.HasChunksReply{Has: has}, toStatus(err)
}

func (s *peerServer) HasChunks(ctx context.Context, m *vicepb.ChunksRequest) (*vicepb.HasChunksReply, error) {
	return s.ask(ctx, m, protocol.Replica.Has)
}

func (s *peerServer) FillChunks(ctx context.Context, m *vicepb.ChunksRequest) (*vicepb.HasChunksReply, error) {
	return s.ask(ctx, m, protocol.Replica.Fill)
}

func (s *peerServer) FindChunks(ctx context.Context, m *vicepb.ChunksRequest) (*vicepb.Chunks, error) {
	d := decoder{err: s.checkDisk(ctx)}
	pool, refs := d.id(m.GetVolume()), d.refs(m.GetRefs())
	if d.checkCost(refs); d.err != nil {
		return nil, toStatus(d.err)
	}
	chunks, err := s.host.Replica(pool).Find(ctx, refs)
	return encodeFound(chunks), toStatus(err)
}

func (s *peerServer) PutChunks(ctx context.Context, m *vicepb.Chunks) (*vicepb.Empty, error) {
	d := decoder{err: s.checkDisk(ctx)}
	pool, chunks := d.id(m.GetVolume()), d.chunks(m)
	if d.err != nil {
		return nil, toStatus(d.err)
	}
	return &vicepb.Empty{}, toStatus(s.host.Replica(pool).Put(ctx, chunks))
}
