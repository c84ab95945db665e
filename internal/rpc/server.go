// Package rpc carries protocol.Service over gRPC: Client is the calling end,
// NewServer the answering one. Each checks what it receives.
package rpc

import (
	"context"
	"time"

	"google.golang.org/grpc"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
)

const (
	// MaxMessage bounds a message in either direction.
	MaxMessage = 32 << 20
	// Lists of objects are streamed in replies of about this size.
	replyBytes = 256 << 10
	// maxCalls bounds the calls on one connection, where more wait at the client.
	// A node can have twice as many on all its connections together.
	maxCalls = 2048
)

// Served is what a server answers for. It may also be Replicated.
type Served interface {
	protocol.Service
	protocol.Streamer
	protocol.UploadKeeper
}

// NewServer returns a gRPC server that answers for service.
func NewServer(service Served, security Security, guard Guard, gates Gates, options ...grpc.ServerOption) (*grpc.Server, error) {
	creds, err := security.Credentials(pki.Admin, pki.Member, pki.Node, pki.User)
	if err != nil {
		return nil, err
	}
	s := grpc.NewServer(append(options,
		grpc.Creds(&door{TransportCredentials: creds, guard: guard}), grpc.ConnectionTimeout(time.Minute),
		grpc.InTapHandle(guard.admit), grpc.ChainStreamInterceptor(guard.streams()),
		grpc.MaxConcurrentStreams(maxCalls), grpc.MaxHeaderListSize(64<<10), grpc.MaxRecvMsgSize(MaxMessage), grpc.ForceServerCodecV2(newCodec()),
		grpc.WaitForHandlers(true))...)
	s.RegisterService(gates.describe(), &server{service: service})
	return s, nil
}

type server struct {
	vicepb.UnimplementedViceServer
	service Served
}

// Replicated is a service that can lose touch with the rest of its group.
type Replicated interface {
	// CutOff reports whether only fetches would succeed now.
	CutOff() bool
}

func (s *server) Probe(context.Context, *vicepb.ProbeRequest) (*vicepb.ProbeReply, error) {
	member, isReplicated := s.service.(Replicated)
	return &vicepb.ProbeReply{Revision: protocol.Revision, CutOff: isReplicated && member.CutOff()}, nil
}

func volumeReply(v protocol.Volume, err error) (*vicepb.Volume, error) {
	return encodeVolume(v), toStatus(err)
}

func (s *server) CreateVolume(ctx context.Context, m *vicepb.VolumeRequest) (*vicepb.Volume, error) {
	return volumeReply(s.service.CreateVolume(ctx, m.GetName(), decodeSettings(m.GetSettings())))
}

func (s *server) UpdateVolume(ctx context.Context, m *vicepb.VolumeRequest) (*vicepb.Volume, error) {
	return volumeReply(s.service.UpdateVolume(ctx, m.GetName(), decodeSettings(m.GetSettings())))
}

func (s *server) GetVolume(ctx context.Context, m *vicepb.VolumeRequest) (*vicepb.Volume, error) {
	return volumeReply(s.service.Volume(ctx, m.GetName()))
}

func (s *server) DeleteVolume(ctx context.Context, m *vicepb.VolumeRequest) (*vicepb.Empty, error) {
	return &vicepb.Empty{}, toStatus(s.service.DeleteVolume(ctx, m.GetName()))
}

func (s *server) ListVolumes(_ *vicepb.Empty, stream grpc.ServerStreamingServer[vicepb.Volume]) error {
	volumes, err := s.service.Volumes(stream.Context())
	for _, v := range volumes {
		if err == nil {
			err = stream.Send(encodeVolume(v))
		}
	}
	return toStatus(err)
}

func (s *server) Watch(m *vicepb.VolumeID, stream grpc.ServerStreamingServer[vicepb.Volume]) error {
	var d decoder
	volume := d.id(m.GetVolume())
	if d.err != nil {
		return toStatus(d.err)
	}
	known := rules{digest: m.GetKnownRules()}
	return toStatus(s.service.Watch(stream.Context(), volume, func(v protocol.Volume) {
		_ = stream.Send(known.encode(v)) // a failure also ends the stream's context
	}))
}

func (s *server) Reintegrate(ctx context.Context, m *vicepb.Batch) (*vicepb.Outcome, error) {
	var d decoder
	volume, batch := d.id(m.GetVolume()), d.batch(m)
	if d.err != nil {
		return nil, toStatus(d.err)
	}
	outcome, err := s.service.Reintegrate(ctx, volume, batch)
	return encodeOutcome(outcome), toStatus(err)
}

func (s *server) Resolve(ctx context.Context, m *vicepb.Resolution) (*vicepb.Empty, error) {
	var d decoder
	volume := d.id(m.GetVolume())
	resolution := protocol.Resolution{
		Conflict: d.id(m.GetConflict()), Choice: protocol.Choice(m.GetChoice()), Content: d.ref(m.GetContent()), Node: m.GetNode(),
	}
	if d.err != nil {
		return nil, toStatus(d.err)
	}
	return &vicepb.Empty{}, toStatus(s.service.Resolve(ctx, volume, resolution))
}
