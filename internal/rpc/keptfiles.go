package rpc

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// KeptFiles implements protocol.Service.
func (c *Client) KeptFiles(ctx context.Context, volume, conflict tree.ID) (files []protocol.KeptFile, err error) {
	request := &vicepb.KeptFilesRequest{Volume: volume[:], Conflict: conflict[:]}
	err = collect(ctx, c.vice.ListKeptFiles, request, func(d *decoder, m *vicepb.KeptFiles) {
		for _, file := range m.GetFiles() {
			files = append(files, protocol.KeptFile{Path: d.path(file.GetPath()), Local: d.version(file.GetLocal()), Server: d.version(file.GetServer())})
		}
	})
	return files, err
}

func (d *decoder) version(m *vicepb.KeptFiles_Version) protocol.FileVersion {
	return protocol.FileVersion{Kind: tree.Kind(d.small(m.GetKind())), Content: d.ref(m.GetContent()), Target: string(m.GetTarget())}
}

func encodeVersion(v protocol.FileVersion) *vicepb.KeptFiles_Version {
	return &vicepb.KeptFiles_Version{Kind: uint32(v.Kind), Content: encodeRef(v.Content), Target: []byte(v.Target)}
}

func (s *server) ListKeptFiles(m *vicepb.KeptFilesRequest, stream grpc.ServerStreamingServer[vicepb.KeptFiles]) error {
	var d decoder
	volume, conflict := d.id(m.GetVolume()), d.id(m.GetConflict())
	if d.err != nil {
		return toStatus(d.err)
	}
	files, err := s.service.KeptFiles(stream.Context(), volume, conflict)
	if err != nil {
		return toStatus(err)
	}
	run, size := &vicepb.KeptFiles{}, 0
	for _, file := range files {
		if size > replyBytes {
			if err := stream.Send(run); err != nil {
				return err
			}
			run, size = &vicepb.KeptFiles{}, 0
		}
		encoded := &vicepb.KeptFiles_File{Path: []byte(file.Path), Local: encodeVersion(file.Local), Server: encodeVersion(file.Server)}
		run.Files, size = append(run.Files, encoded), size+proto.Size(encoded)
	}
	return stream.Send(run)
}
