package rpc

import (
	"context"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/tree"
)

const (
	// These bound what a neighbour can make a node hold.
	maxNeighbourRequest = 256 << 10
	maxNeighbourCalls   = 16

	neighbourIdle = 5 * time.Minute
)

// Fence says whom a node deals with about a volume. It is asked again at each call.
type Fence struct {
	Security func() Security
	// Admit returns why not, for a node that has a certificate.
	Admit func(pki.Identity) error
}

// nodeTLS is the credentials of either end, as they are at each handshake.
type nodeTLS struct {
	credentials.TransportCredentials
	fence Fence
	// server is who has answered a client's last handshake.
	server *atomic.Pointer[pki.Identity]
}

func newNodeTLS(fence Fence) nodeTLS {
	return nodeTLS{credentialsOf(nil), fence, new(atomic.Pointer[pki.Identity])}
}

func (n nodeTLS) Clone() credentials.TransportCredentials { return n }

func (n nodeTLS) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	creds, err := n.fence.Security().Credentials(pki.Node)
	if err != nil {
		return nil, nil, err
	}
	return creds.ServerHandshake(raw)
}

func (n nodeTLS) ClientHandshake(ctx context.Context, authority string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	creds, err := n.fence.Security().Credentials(pki.Node)
	if err != nil {
		return nil, nil, err
	}
	conn, info, err := creds.ClientHandshake(ctx, authority, raw)
	if known, isKnown := info.(authInfo); isKnown {
		n.server.Store(&known.peer)
		err = n.admitServer() // before it hears of any hash
	}
	return conn, info, err
}

func (n nodeTLS) admitServer() error {
	if server := n.server.Load(); server != nil {
		return n.fence.Admit(*server)
	}
	return nil
}

// NewNeighbourServer returns a gRPC server that answers for node. It must get
// connections whose first bytes, the volume's ID, have been read.
func NewNeighbourServer(node protocol.Neighbour, fence Fence) *grpc.Server {
	s := grpc.NewServer(
		grpc.Creds(newNodeTLS(fence)), grpc.ConnectionTimeout(DialTimeout), grpc.WaitForHandlers(true),
		grpc.MaxRecvMsgSize(maxNeighbourRequest), grpc.MaxConcurrentStreams(maxNeighbourCalls),
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionIdle: neighbourIdle, Time: time.Minute}))
	vicepb.RegisterNeighbourServer(s, &neighbourServer{node: node, fence: fence})
	return s
}

type neighbourServer struct {
	vicepb.UnimplementedNeighbourServer
	node  protocol.Neighbour
	fence Fence
}

// admit returns a decoder that has failed already if the caller is refused.
func (s *neighbourServer) admit(ctx context.Context) *decoder {
	if who, isKnown := PeerIdentity(ctx); isKnown {
		return &decoder{err: s.fence.Admit(who)}
	}
	if !s.fence.Security().Insecure {
		return &decoder{err: protocol.Errorf(protocol.ErrCertificate, "the volume needs a certificate")}
	}
	return &decoder{}
}

func (s *neighbourServer) Offer(ctx context.Context, m *vicepb.OfferRequest) (*vicepb.OfferReply, error) {
	d := s.admit(ctx)
	refs := d.refs(m.GetRefs())
	if d.err != nil {
		return nil, toStatus(d.err)
	}
	holdings, err := s.node.Offer(ctx, m.GetRank(), refs)
	return &vicepb.OfferReply{Holdings: each(holdings, func(h protocol.Holding) byte { return byte(h) })}, toStatus(err)
}

func (s *neighbourServer) Give(ctx context.Context, m *vicepb.ChunksRequest) (*vicepb.Chunks, error) {
	d := s.admit(ctx)
	refs := d.refs(m.GetRefs())
	if d.checkCost(refs); d.err != nil {
		return nil, toStatus(d.err)
	}
	chunks, err := s.node.Give(ctx, refs)
	return encodeFound(chunks), toStatus(err)
}

func (s *neighbourServer) Lend(m *vicepb.LendRequest, stream grpc.ServerStreamingServer[vicepb.ListReply]) error {
	d := s.admit(stream.Context())
	dir := d.id(m.GetDir())
	if d.err != nil {
		return toStatus(d.err)
	}
	listing, err := s.node.Lend(stream.Context(), dir)
	if err != nil {
		return toStatus(err)
	}
	return sendAnswer(protocol.Answer{Stamp: listing.Stamp, Objects: func(yield func(tree.Object, bool) bool) {
		for _, o := range listing.Objects {
			if !yield(o, false) {
				return
			}
		}
	}}, stream.Send)
}

// NeighbourClient is a node's way to another, about one volume. It connects at the first call.
type NeighbourClient struct {
	conn *grpc.ClientConn
	node vicepb.NeighbourClient
	tls  nodeTLS
}

var _ protocol.Neighbour = (*NeighbourClient)(nil)

// NewNeighbourClient returns a client of the node at address.
func NewNeighbourClient(address string, volume tree.ID, fence Fence) *NeighbourClient {
	c := &NeighbourClient{tls: newNodeTLS(fence)}
	// The target and the options are constants, so this cannot fail.
	c.conn, _ = grpc.NewClient("passthrough:///neighbour",
		grpc.WithTransportCredentials(c.tls), grpc.WithIdleTimeout(neighbourIdle/2),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
			if err == nil {
				_, _ = conn.Write(volume[:]) // the handshake reports a failure
			}
			return conn, err
		}))
	c.node = vicepb.NewNeighbourClient(c.conn)
	return c
}

// Close ends the connection and its calls.
func (c *NeighbourClient) Close() error { return c.conn.Close() }

// Offer implements protocol.Neighbour.
func (c *NeighbourClient) Offer(ctx context.Context, rank uint64, refs []content.Ref) ([]protocol.Holding, error) {
	if err := c.tls.admitServer(); err != nil {
		return nil, err
	}
	reply, err := c.node.Offer(ctx, &vicepb.OfferRequest{Rank: rank, Refs: each(refs, encodeRef)})
	if err == nil && len(reply.GetHoldings()) != len(refs) {
		err = fmt.Errorf("asked about %d chunks and heard of %d", len(refs), len(reply.GetHoldings()))
	}
	return each(reply.GetHoldings(), func(h byte) protocol.Holding { return min(protocol.Holding(h), protocol.Held) }), fromStatus(err)
}

// Give implements protocol.Neighbour.
func (c *NeighbourClient) Give(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	if err := c.tls.admitServer(); err != nil {
		return nil, err
	}
	reply, err := c.node.Give(ctx, &vicepb.ChunksRequest{Refs: each(refs, encodeRef)})
	if err != nil {
		return nil, fromStatus(err)
	}
	return decodeFound(reply, refs)
}

// Lend implements protocol.Neighbour.
func (c *NeighbourClient) Lend(ctx context.Context, dir tree.ID) (listing protocol.Listing, err error) {
	if err := c.tls.admitServer(); err != nil {
		return listing, err
	}
	err = collect(ctx, c.node.Lend, &vicepb.LendRequest{Dir: dir[:]}, func(d *decoder, m *vicepb.ListReply) {
		listing.Stamp, listing.Objects = m.GetStamp(), append(listing.Objects, each(m.GetObjects(), d.object)...)
	})
	return listing, err
}
