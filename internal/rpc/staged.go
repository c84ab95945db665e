package rpc

import (
	"context"
	"errors"
	"slices"
	"time"

	"google.golang.org/grpc"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// replyEntries is how many redirects or refusals one reply to CommitStaged has.
const replyEntries = 2048

func encodeStaged(volume tree.ID, s protocol.Staged) *vicepb.Staged {
	return &vicepb.Staged{Volume: volume[:], Batch: s.Batch[:], Node: s.Node, Size: uint32(s.Size), Digest: s.Digest[:]}
}

func (d *decoder) staged(m *vicepb.Staged) (volume tree.ID, s protocol.Staged) {
	s = protocol.Staged{Batch: d.id(m.GetBatch()), Node: m.GetNode(), Size: int(m.GetSize())}
	d.fixed(s.Digest[:], m.GetDigest())
	return d.id(m.GetVolume()), s
}

// Stage implements protocol.Service.
func (c *Client) Stage(ctx context.Context, volume tree.ID, staged protocol.Staged, index int, part []byte) error {
	if err := c.Require(ctx, protocol.Revision); err != nil {
		return err
	}
	request := &vicepb.Part{Staged: encodeStaged(volume, staged), Index: uint32(index), Data: part}
	wire := int64(len(part) / 3) // about what it will shrink to
	return c.transfer(ctx, traffic.Up, wire, 0, func(trailer grpc.CallOption) (int64, error) {
		_, err := c.vice.Stage(withSize(ctx, request), request, trailer)
		return wire, fromStatus(err)
	})
}

func (s *server) Stage(ctx context.Context, m *vicepb.Part) (*vicepb.Empty, error) {
	defer func(began time.Time) { tellService(ctx, time.Since(began)) }(time.Now())
	var d decoder
	volume, staged := d.staged(m.GetStaged())
	if d.err != nil {
		return nil, toStatus(d.err)
	}
	return &vicepb.Empty{}, toStatus(s.service.Stage(ctx, volume, staged, int(m.GetIndex()), m.GetData()))
}

// partialOutcome is the start of the outcome of a staged batch.
type partialOutcome struct {
	protocol.Outcome
	batch tree.ID
	// total counts the redirects and refusals of the whole.
	total uint32
}

func (p partialOutcome) length() int { return len(p.Redirects) + len(p.Refusals) }

// CommitStaged implements protocol.Service.
func (c *Client) CommitStaged(ctx context.Context, volume tree.ID, staged protocol.Staged) (_ protocol.Outcome, missing []int, err error) {
	if err := c.Require(ctx, protocol.Revision); err != nil {
		return protocol.Outcome{}, nil, err
	}
	got := c.partials.outcomes.take(volume, func(p partialOutcome) bool { return p.batch == staged.Batch })
	got.batch = staged.Batch
	request := &vicepb.CommitStagedRequest{Staged: encodeStaged(volume, staged), Skip: uint32(got.length())}
	answered := false
	err = collect(withSize(ctx, request), c.vice.CommitStaged, request, func(d *decoder, m *vicepb.CommitStagedReply) {
		more := d.outcome(m.GetOutcome())
		if got.length() > 0 && (more.Stamp != got.Stamp || m.GetTotal() != got.total) {
			d.check(errors.New("the outcome of a batch has changed"))
		}
		answered, got.Stamp, got.total = true, more.Stamp, m.GetTotal()
		got.Redirects, got.Refusals = append(got.Redirects, more.Redirects...), append(got.Refusals, more.Refusals...)
		missing = append(missing, each(m.GetMissing(), func(index uint32) int { return int(index) })...)
	})
	if err != nil {
		c.partials.outcomes.keep(volume, got, err)
		return protocol.Outcome{}, nil, err
	}
	if !answered || got.length() != int(got.total) || slices.ContainsFunc(missing, func(index int) bool { return index >= staged.Parts() }) {
		return protocol.Outcome{}, nil, errors.New(c.server + " answered about another batch than was sent")
	}
	return got.Outcome, missing, nil
}

func (s *server) CommitStaged(m *vicepb.CommitStagedRequest, stream grpc.ServerStreamingServer[vicepb.CommitStagedReply]) error {
	var d decoder
	volume, staged := d.staged(m.GetStaged())
	if d.err != nil {
		return toStatus(d.err)
	}
	outcome, missing, err := s.service.CommitStaged(stream.Context(), volume, staged)
	if err != nil {
		return toStatus(err)
	}
	redirects := len(outcome.Redirects)
	total := redirects + len(outcome.Refusals)
	for from := min(int(m.GetSkip()), total); ; from += replyEntries {
		to := min(from+replyEntries, total)
		run := protocol.Outcome{
			Stamp:     outcome.Stamp,
			Redirects: outcome.Redirects[min(from, redirects):min(to, redirects)],
			Refusals:  outcome.Refusals[max(from-redirects, 0):max(to-redirects, 0)],
		}
		err := stream.Send(&vicepb.CommitStagedReply{
			Outcome: encodeOutcome(run), Total: uint32(total), Missing: each(missing, func(index int) uint32 { return uint32(index) }),
		})
		if err != nil || to == total {
			return toStatus(err)
		}
	}
}

// KeepUploads implements protocol.UploadKeeper.
func (c *Client) KeepUploads(ctx context.Context, volume tree.ID) error {
	_, err := c.vice.KeepUploads(ctx, &vicepb.VolumeID{Volume: volume[:]})
	return fromStatus(err)
}

func (s *server) KeepUploads(ctx context.Context, m *vicepb.VolumeID) (*vicepb.Empty, error) {
	var d decoder
	volume := d.id(m.GetVolume())
	if d.err != nil {
		return nil, toStatus(d.err)
	}
	return &vicepb.Empty{}, toStatus(s.service.KeepUploads(ctx, volume))
}
