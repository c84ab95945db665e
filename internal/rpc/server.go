// Package rpc carries protocol.Service over gRPC: Client is the calling end,
// NewServer the answering one. Each checks what it receives.
package rpc

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/tree"
)

const (
	// revision rises when the protocol gains something.
	revision = 1
	// MaxMessage bounds a message in either direction.
	MaxMessage = 32 << 20
	// Lists of objects are streamed in replies of about this size.
	replyBytes = 256 << 10
)

// NewServer returns a gRPC server that answers for service, which may also be
// Gated and Replicated.
func NewServer(service protocol.Service, security Security, options ...grpc.ServerOption) (*grpc.Server, error) {
	creds, err := security.Credentials(pki.Admin, pki.Member, pki.Node)
	if err != nil {
		return nil, err
	}
	s := grpc.NewServer(append(options, grpc.Creds(creds), grpc.MaxRecvMsgSize(MaxMessage), grpc.WaitForHandlers(true))...)
	s.RegisterService(describe(service), &server{service: service})
	return s, nil
}

type server struct {
	vicepb.UnimplementedViceServer
	service protocol.Service
}

// Replicated is a service that can lose touch with the rest of its group.
type Replicated interface {
	// CutOff reports whether only fetches would succeed now.
	CutOff() bool
}

func (s *server) Probe(context.Context, *vicepb.ProbeRequest) (*vicepb.ProbeReply, error) {
	member, isReplicated := s.service.(Replicated)
	return &vicepb.ProbeReply{Revision: revision, CutOff: isReplicated && member.CutOff()}, nil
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

func sendAll[M any](stream grpc.ServerStreamingServer[M], messages []*M, err error) error {
	for _, m := range messages {
		if err == nil {
			err = stream.Send(m)
		}
	}
	return toStatus(err)
}

func (s *server) ListVolumes(_ *vicepb.Empty, stream grpc.ServerStreamingServer[vicepb.Volume]) error {
	volumes, err := s.service.Volumes(stream.Context())
	return sendAll(stream, each(volumes, encodeVolume), err)
}

func (s *server) Watch(m *vicepb.VolumeID, stream grpc.ServerStreamingServer[vicepb.Volume]) error {
	var d decoder
	volume := d.id(m.GetVolume())
	if d.err != nil {
		return toStatus(d.err)
	}
	return toStatus(s.service.Watch(stream.Context(), volume, func(v protocol.Volume) {
		_ = stream.Send(encodeVolume(v)) // a failure also ends the stream's context
	}))
}

// sendObjects hands send the objects in runs, at least one.
func sendObjects(objects []tree.Object, send func([]*vicepb.Object) error) error {
	var (
		run  []*vicepb.Object
		size int
	)
	for _, o := range objects {
		if size > replyBytes {
			if err := send(run); err != nil {
				return err
			}
			run, size = nil, 0
		}
		run = append(run, encodeObject(o))
		size += proto.Size(run[len(run)-1])
	}
	return send(run)
}

func (s *server) Changes(m *vicepb.ChangesRequest, stream grpc.ServerStreamingServer[vicepb.ChangesReply]) error {
	var d decoder
	volume := d.id(m.GetVolume())
	if d.err != nil {
		return toStatus(d.err)
	}
	changes, err := s.service.Changes(stream.Context(), volume, m.GetSince(), m.GetAtLeast())
	if err != nil {
		return toStatus(err)
	}
	reply := &vicepb.ChangesReply{Stamp: changes.Stamp, Volume: encodeVolume(changes.Volume)}
	return sendObjects(changes.Objects, func(run []*vicepb.Object) error {
		reply.Objects = run
		defer func() { reply = &vicepb.ChangesReply{} }()
		return stream.Send(reply)
	})
}

func (s *server) List(m *vicepb.ListRequest, stream grpc.ServerStreamingServer[vicepb.ListReply]) error {
	var d decoder
	volume, object := d.id(m.GetVolume()), d.id(m.GetObject())
	if d.err != nil {
		return toStatus(d.err)
	}
	listing, err := s.service.List(stream.Context(), volume, object, m.GetAtLeast())
	if err != nil {
		return toStatus(err)
	}
	return sendObjects(listing.Objects, func(run []*vicepb.Object) error {
		return stream.Send(&vicepb.ListReply{Stamp: listing.Stamp, Objects: run})
	})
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

func (s *server) ListConflicts(m *vicepb.VolumeID, stream grpc.ServerStreamingServer[vicepb.Conflict]) error {
	var d decoder
	volume := d.id(m.GetVolume())
	if d.err != nil {
		return toStatus(d.err)
	}
	conflicts, err := s.service.Conflicts(stream.Context(), volume)
	return sendAll(stream, each(conflicts, encodeConflict), err)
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
