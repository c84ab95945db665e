package rpc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Client is a connection to one Vice server. It is safe for concurrent use.
type Client struct {
	server   string
	conn     *grpc.ClientConn
	vice     vicepb.ViceClient
	socket   atomic.Pointer[heardConn] // the latest
	pacer    *traffic.Pacer            // nil if transfers go as they come
	started  time.Time
	heard    atomic.Int64 // time from started until bytes last arrived
	received atomic.Int64
	cutOff   atomic.Bool
	revision atomic.Uint32 // at the last Probe
	partials *Partials
	rules    sync.Map // the last that were heard, by volume
}

var _ protocol.Service = (*Client)(nil)

// Server returns the address that the client is connected to.
func (c *Client) Server() string { return c.server }

// Silence returns how long ago the server last sent anything at all. A slow
// link that is busy is not silent.
func (c *Client) Silence() time.Duration {
	return time.Since(c.started) - time.Duration(c.heard.Load())
}

// Close ends the connection, and calls in progress with protocol.ErrUnavailable.
func (c *Client) Close() error { return c.conn.Close() }

// Probe asks for a sign of life.
func (c *Client) Probe(ctx context.Context) error {
	reply, err := c.vice.Probe(ctx, &vicepb.ProbeRequest{})
	if err == nil {
		c.cutOff.Store(reply.GetCutOff())
		c.revision.Store(reply.GetRevision())
	}
	return fromStatus(err)
}

// Revision returns the revision of the protocol that the server spoke at the last Probe.
func (c *Client) Revision() uint32 { return c.revision.Load() }

// Require fails with protocol.ErrTooOld unless the server speaks a revision. It asks
// again only if the last answer was too low: an upgraded member cannot go back.
func (c *Client) Require(ctx context.Context, revision uint32) error {
	if c.Revision() >= revision {
		return nil
	}
	if err := c.Probe(ctx); err != nil || c.Revision() >= revision {
		return err
	}
	return protocol.Errorf(protocol.ErrTooOld, "the Vice server at %s is too old to take this node's changes, and must be upgraded first (it speaks revision %d of the protocol, and they need %d)",
		c.server, c.Revision(), revision)
}

// CutOff reports whether the server had no quorum, or lagged behind it, at the last Probe. Such a
// server still answers Changes, List and Get, and may fail other calls.
func (c *Client) CutOff() bool { return c.cutOff.Load() }

func decodeVolume(m *vicepb.Volume, err error) (protocol.Volume, error) {
	if err != nil {
		return protocol.Volume{}, fromStatus(err)
	}
	var d decoder
	v := d.volume(m)
	return v, d.err
}

// CreateVolume implements protocol.Admin.
func (c *Client) CreateVolume(ctx context.Context, name string, settings protocol.Settings) (protocol.Volume, error) {
	return decodeVolume(c.vice.CreateVolume(ctx, &vicepb.VolumeRequest{Name: name, Settings: encodeSettings(settings)}))
}

// UpdateVolume implements protocol.Admin.
func (c *Client) UpdateVolume(ctx context.Context, name string, settings protocol.Settings) (protocol.Volume, error) {
	v, err := decodeVolume(c.vice.UpdateVolume(ctx, &vicepb.VolumeRequest{Name: name, Settings: encodeSettings(settings)}))
	return v, c.explain(ctx, name, err)
}

// Volume implements protocol.Admin.
func (c *Client) Volume(ctx context.Context, name string) (protocol.Volume, error) {
	v, err := decodeVolume(c.vice.GetVolume(ctx, &vicepb.VolumeRequest{Name: name}))
	return v, c.explain(ctx, name, err)
}

// DeleteVolume implements protocol.Admin.
func (c *Client) DeleteVolume(ctx context.Context, name string) error {
	_, err := c.vice.DeleteVolume(ctx, &vicepb.VolumeRequest{Name: name})
	return c.explain(ctx, name, fromStatus(err))
}

// explain adds the server and its volumes to an error that says it lacks one.
func (c *Client) explain(ctx context.Context, name string, err error) error {
	const shown = 20
	if !errors.Is(err, protocol.ErrNoVolume) {
		return err
	}
	var others string
	switch volumes, err := c.Volumes(ctx); {
	case err != nil:
	case len(volumes) == 0:
		others = "; it has no volumes"
	default:
		names := each(volumes[:min(shown, len(volumes))], func(v protocol.Volume) string { return v.Name })
		if others = "; it has: " + strings.Join(names, ", "); len(volumes) > shown {
			others += fmt.Sprintf(" and %d more", len(volumes)-shown)
		}
	}
	return protocol.Errorf(protocol.ErrNoVolume, "volume %q is not on %s%s", name, c.server, others)
}

// receive makes a streaming call and hands each reply to use.
func receive[Request, Reply any](
	ctx context.Context,
	call func(context.Context, Request, ...grpc.CallOption) (grpc.ServerStreamingClient[Reply], error),
	request Request,
	use func(*decoder, *Reply),
) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := call(ctx, request)
	if err != nil {
		return fromStatus(err)
	}
	var d decoder
	for d.err == nil {
		reply, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return fromStatus(err)
		}
		use(&d, reply)
	}
	return d.err
}

// Volumes implements protocol.Admin.
func (c *Client) Volumes(ctx context.Context) (volumes []protocol.Volume, err error) {
	err = collect(ctx, c.vice.ListVolumes, &vicepb.Empty{}, func(d *decoder, m *vicepb.Volume) {
		volumes = append(volumes, d.volume(m))
	})
	return volumes, err
}

// Watch implements protocol.Service.
func (c *Client) Watch(ctx context.Context, volume tree.ID, changed func(protocol.Volume)) error {
	states := c.states(volume)
	return c.callbackEnded(receive(ctx, c.vice.Watch, &vicepb.VolumeID{Volume: volume[:], KnownRules: states.digest}, func(d *decoder, m *vicepb.Volume) {
		if v := states.decode(d, m); d.err == nil {
			changed(v)
		}
	}))
}

// Reintegrate implements protocol.Service.
func (c *Client) Reintegrate(ctx context.Context, volume tree.ID, batch protocol.Batch) (protocol.Outcome, error) {
	if err := c.Require(ctx, batch.Revision); err != nil {
		return protocol.Outcome{}, err
	}
	request := encodeBatch(volume, batch)
	m, err := c.vice.Reintegrate(withSize(ctx, request), request)
	if err != nil {
		return protocol.Outcome{}, fromStatus(err)
	}
	var d decoder
	outcome := d.outcome(m)
	return outcome, d.err
}

// Resolve implements protocol.Service.
func (c *Client) Resolve(ctx context.Context, volume tree.ID, r protocol.Resolution) error {
	_, err := c.vice.Resolve(ctx, &vicepb.Resolution{
		Volume: volume[:], Conflict: r.Conflict[:], Choice: string(r.Choice), Content: encodeRef(r.Content), Node: r.Node,
	})
	return fromStatus(err)
}
