package rpc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/tree"
)

const (
	diskHeader    = "coda-disk"
	relayedHeader = "coda-relayed"
)

// Link is one member's way to another. It connects and reconnects by itself.
type Link struct {
	// Raft has a connection to itself, so that no heartbeat waits behind chunks.
	control, bulk *grpc.ClientConn
	relay         *Client
}

// NewLink returns a link to the member at address.
func NewLink(address string, creds credentials.TransportCredentials) *Link {
	l := &Link{}
	for _, conn := range []**grpc.ClientConn{&l.control, &l.bulk} {
		// The target and the options are constants, so this cannot fail.
		*conn, _ = grpc.NewClient("passthrough:///member",
			grpc.WithTransportCredentials(creds),
			grpc.WithAuthority(address),
			grpc.WithChainUnaryInterceptor(presentUnary), grpc.WithChainStreamInterceptor(presentStream),
			grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
				return new(net.Dialer).DialContext(ctx, "tcp", address)
			}),
			grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(MaxMessage)),
			grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: 5 * time.Second, PermitWithoutStream: true}),
			grpc.WithConnectParams(grpc.ConnectParams{
				Backoff:           backoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 500 * time.Millisecond},
				MinConnectTimeout: 3 * time.Second,
			}))
	}
	l.relay = &Client{server: address, conn: l.bulk, vice: vicepb.NewViceClient(l.bulk), partials: new(Partials)}
	return l
}

// Close ends the link's calls.
func (l *Link) Close() error { return errors.Join(l.control.Close(), l.bulk.Close()) }

// Greet asks whichever server has the link's address about itself.
func (l *Link) Greet(ctx context.Context) (protocol.Greeting, error) {
	m, err := vicepb.NewPeerClient(l.control).Greet(ctx, &vicepb.Empty{})
	if err != nil {
		return protocol.Greeting{}, fromStatus(err)
	}
	return protocol.Greeting{
		Member: decodeMember(m.GetMember()), Disk: m.GetDisk(), Empty: m.GetEmpty(),
		Founders: m.GetFounders(), Group: m.GetGroup(), Generation: m.GetGeneration(),
	}, nil
}

// Relay returns a client, and a context for it, with which a member passes on
// a call that it cannot answer. The client must not be closed.
func (l *Link) Relay(ctx context.Context) (context.Context, *Client) {
	return metadata.AppendToOutgoingContext(ctx, relayedHeader, "1"), l.relay
}

// Require is Client.Require for the other member.
func (l *Link) Require(ctx context.Context, revision uint32) error {
	return l.relay.Require(ctx, revision)
}

// IsRelayed reports whether a call has been passed on once already.
func IsRelayed(ctx context.Context) bool {
	return len(metadata.ValueFromIncomingContext(ctx, relayedHeader)) > 0
}

func addressedTo(ctx context.Context, disk string) context.Context {
	return metadata.AppendToOutgoingContext(ctx, diskHeader, disk)
}

// Tunnel opens a connection to Raft at the member that has disk. It waits for
// the member until ctx ends; the connection outlives ctx.
func (l *Link) Tunnel(ctx context.Context, disk string) (net.Conn, error) {
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, end)()
	stream, err := vicepb.NewPeerClient(l.control).Raft(addressedTo(life, disk), grpc.WaitForReady(true))
	if err == nil {
		_, err = stream.Recv() // the member's assent
	}
	if err != nil {
		end()
		return nil, fromStatus(err)
	}
	near, far := net.Pipe()
	go func() {
		defer end()
		splice(stream, far)
	}()
	return near, nil
}

// Peer returns the member that has disk. Calls fail if another has its address.
func (l *Link) Peer(disk string) protocol.Peer { return remotePeer{l, disk} }

type remotePeer struct {
	link *Link
	disk string
}

func (p remotePeer) Barrier(ctx context.Context, fence bool) (uint64, error) {
	reply, err := vicepb.NewPeerClient(p.link.control).Barrier(addressedTo(ctx, p.disk), &vicepb.BarrierRequest{Fence: fence})
	return reply.GetIndex(), fromStatus(err)
}

func (p remotePeer) DigestLog(ctx context.Context, last uint64) (map[uint64]protocol.LogDigest, error) {
	reply, err := vicepb.NewPeerClient(p.link.control).DigestLog(addressedTo(ctx, p.disk), &vicepb.DigestLogRequest{Last: last})
	digests := map[uint64]protocol.LogDigest{}
	for index, entry := range reply.GetEntries() {
		digests[index] = protocol.LogDigest{Term: entry.GetTerm(), Hash: entry.GetHash()}
	}
	return digests, fromStatus(err)
}

func (p remotePeer) Replica(pool tree.ID) protocol.Replica {
	return remoteReplica{vicepb.NewPeerClient(p.link.bulk), p.disk, pool[:]}
}

type remoteReplica struct {
	peer vicepb.PeerClient
	disk string
	pool []byte
}

func (r remoteReplica) request(refs []content.Ref) *vicepb.ChunksRequest {
	return &vicepb.ChunksRequest{Volume: r.pool, Refs: each(refs, encodeRef)}
}

func checkAnswers(reply *vicepb.HasChunksReply, err error, asked int) ([]bool, error) {
	if err == nil && len(reply.GetHas()) != asked {
		err = fmt.Errorf("asked about %d chunks and heard of %d", asked, len(reply.GetHas()))
	}
	return reply.GetHas(), fromStatus(err)
}

func (r remoteReplica) Has(ctx context.Context, refs []content.Ref) ([]bool, error) {
	reply, err := r.peer.HasChunks(addressedTo(ctx, r.disk), r.request(refs))
	return checkAnswers(reply, err, len(refs))
}

func (r remoteReplica) Fill(ctx context.Context, refs []content.Ref) ([]bool, error) {
	reply, err := r.peer.FillChunks(addressedTo(ctx, r.disk), r.request(refs))
	return checkAnswers(reply, err, len(refs))
}

func (r remoteReplica) Find(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	reply, err := r.peer.FindChunks(addressedTo(ctx, r.disk), r.request(refs))
	if err != nil {
		return nil, fromStatus(err)
	}
	return decodeFound(reply, refs)
}

func (r remoteReplica) Put(ctx context.Context, chunks []content.Chunk) error {
	_, err := r.peer.PutChunks(addressedTo(ctx, r.disk), encodeChunks(r.pool, chunks, 0, content.Bundle))
	return fromStatus(err)
}
