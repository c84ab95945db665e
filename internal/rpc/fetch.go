package rpc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Changes implements protocol.Service.
func (c *Client) Changes(ctx context.Context, volume tree.ID, since, atLeast uint64) (protocol.Changes, error) {
	return c.changes(ctx, volume, since, atLeast, false)
}

// NextChanges implements protocol.Expecter.
func (c *Client) NextChanges(ctx context.Context, volume tree.ID, since, atLeast uint64) (protocol.Changes, error) {
	return c.changes(ctx, volume, since, atLeast, true)
}

// partialPage is the start of a page of changes.
type partialPage struct {
	since uint64
	// seen is the stamp of the newest state that objects were read from.
	seen    uint64
	objects []tree.Object
}

func (p partialPage) length() int { return len(p.objects) }

func (c *Client) changes(ctx context.Context, volume tree.ID, since, atLeast uint64, expected bool) (changes protocol.Changes, err error) {
	states := c.states(volume)
	const resumesPages = 2 // the revision
	start := c.partials.pages.take(volume, func(p partialPage) bool { return p.since == since && c.Revision() >= resumesPages })
	request := &vicepb.ChangesRequest{Volume: volume[:], Since: since, AtLeast: max(atLeast, start.seen), KnownRules: states.digest, Expected: expected}
	if changes.Objects = start.objects; start.length() > 0 {
		last := start.objects[start.length()-1]
		request.After = &vicepb.ValidateRequest_Version{Object: last.ID[:], Stamp: last.Stamp}
	}
	err = collect(ctx, c.vice.Changes, request, func(d *decoder, m *vicepb.ChangesReply) {
		if m.GetVolume() != nil {
			changes.Stamp, changes.Volume = m.GetStamp(), states.decode(d, m.GetVolume())
		}
		changes.Objects = append(changes.Objects, each(m.GetObjects(), d.object)...)
	})
	switch {
	case err != nil:
		c.partials.pages.keep(volume, partialPage{since: since, seen: max(start.seen, changes.Volume.Stamp), objects: changes.Objects}, err)
		return protocol.Changes{}, err
	case start.length() > 0 && since < changes.Volume.Horizon:
		changes.Objects = nil
	case start.length() > 0:
		changes.Objects = lastOfEach(changes.Objects)
	}
	if changes.Volume.ID != volume || changes.Volume.Stamp < atLeast || changes.Stamp > changes.Volume.Stamp ||
		changes.Stamp <= since && changes.Volume.Stamp > since {
		err = fmt.Errorf("%s answered with other changes than were asked for", c.server)
	}
	return changes, err
}

// lastOfEach drops the earlier states of objects that changed again between two calls for one page.
func lastOfEach(objects []tree.Object) []tree.Object {
	last := make(map[tree.ID]int, len(objects))
	for i, o := range objects {
		last[o.ID] = i
	}
	kept := objects[:0]
	for i, o := range objects {
		if last[o.ID] == i {
			kept = append(kept, o)
		}
	}
	return kept
}

func (s *server) Changes(m *vicepb.ChangesRequest, stream grpc.ServerStreamingServer[vicepb.ChangesReply]) error {
	var d decoder
	volume := d.id(m.GetVolume())
	after := protocol.Version{Object: d.id(m.GetAfter().GetObject()), Stamp: m.GetAfter().GetStamp()}
	if d.err != nil {
		return toStatus(d.err)
	}
	if m.GetExpected() {
		s.awaitCommit(stream.Context(), volume, m.GetSince())
	}
	known := rules{digest: m.GetKnownRules()}
	return toStatus(s.service.StreamChanges(stream.Context(), volume, m.GetSince(), m.GetAtLeast(), after, func(a protocol.Answer) error {
		reply := &vicepb.ChangesReply{Stamp: a.Stamp, Volume: known.encode(a.Volume)}
		return sendAnswer(a, func(run *vicepb.ListReply) error {
			reply.Objects = run.GetObjects()
			defer func() { reply = &vicepb.ChangesReply{} }()
			return stream.Send(reply)
		})
	}))
}

// awaitCommit returns once a volume is past the stamp since, or that has taken too long.
func (s *server) awaitCommit(ctx context.Context, volume tree.ID, since uint64) {
	const patience = time.Second
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	_ = s.service.Watch(ctx, volume, func(v protocol.Volume) { // the answer meets any error
		if v.Stamp > since {
			cancel()
		}
	})
}

// sendAnswer hands send the objects in runs, at least one.
func sendAnswer(a protocol.Answer, send func(*vicepb.ListReply) error) error {
	run, size := &vicepb.ListReply{Stamp: a.Stamp}, 0
	for o, heads := range a.Objects {
		if size > replyBytes {
			if err := send(run); err != nil {
				return err
			}
			run, size = &vicepb.ListReply{Stamp: a.Stamp}, 0
		}
		if heads {
			run.Heads = append(run.Heads, uint32(len(run.Objects)))
		}
		m := encodeObject(o)
		run.Objects, size = append(run.Objects, m), size+proto.Size(m)
	}
	return send(run)
}

// List implements protocol.Service.
func (c *Client) List(ctx context.Context, volume, object tree.ID, atLeast uint64) (protocol.Listing, error) {
	listings, err := c.Survey(ctx, volume, []tree.ID{object}, 0, atLeast)
	if err != nil {
		return protocol.Listing{}, err
	}
	return listings[0], nil
}

// Survey implements protocol.Service.
func (c *Client) Survey(ctx context.Context, volume tree.ID, dirs []tree.ID, more int, atLeast uint64) (listings []protocol.Listing, err error) {
	request := &vicepb.ListRequest{Volume: volume[:], Objects: each(dirs, encodeID), More: uint32(min(max(more, 0), protocol.SurveyObjects)), AtLeast: atLeast}
	answered := c.witness()
	err = collect(ctx, c.vice.List, request, func(d *decoder, m *vicepb.ListReply) { listings = d.listings(listings, m) })
	if err != nil {
		return nil, err
	}
	answered()
	sound := len(listings) > 0
	for i, l := range listings {
		sound = sound && l.Stamp >= atLeast && l.Stamp == listings[0].Stamp && (i >= len(dirs) || l.Objects[0].ID == dirs[i])
	}
	if !sound {
		return nil, fmt.Errorf("%s answered with another listing than was asked for", c.server)
	}
	return listings, nil
}

// listings adds one reply to the listings so far.
func (d *decoder) listings(listings []protocol.Listing, m *vicepb.ListReply) []protocol.Listing {
	heads := m.GetHeads()
	for i, o := range each(m.GetObjects(), d.object) {
		if len(heads) > 0 && int(heads[0]) == i {
			listings, heads = append(listings, protocol.Listing{Stamp: m.GetStamp(), Objects: []tree.Object{o}}), heads[1:]
			continue
		}
		last := len(listings) - 1
		if last < 0 || !slices.ContainsFunc(o.Links, func(l tree.Link) bool { return l.Dir == listings[last].Objects[0].ID }) {
			d.check(errors.New("a listing has an object that is not in its directory"))
			break
		}
		listings[last].Objects = append(listings[last].Objects, o)
	}
	return listings
}

func (s *server) List(m *vicepb.ListRequest, stream grpc.ServerStreamingServer[vicepb.ListReply]) error {
	var d decoder
	volume, dirs := d.id(m.GetVolume()), each(m.GetObjects(), d.id)
	if d.err != nil {
		return toStatus(d.err)
	}
	return toStatus(s.service.StreamSurvey(stream.Context(), volume, dirs, int(m.GetMore()), m.GetAtLeast(), func(a protocol.Answer) error {
		return sendAnswer(a, stream.Send)
	}))
}

// Validate implements protocol.Service.
func (c *Client) Validate(ctx context.Context, volume tree.ID, versions []protocol.Version, atLeast uint64) (changed protocol.Listing, err error) {
	request := &vicepb.ValidateRequest{Volume: volume[:], AtLeast: atLeast, Versions: each(versions, func(v protocol.Version) *vicepb.ValidateRequest_Version {
		return &vicepb.ValidateRequest_Version{Object: v.Object[:], Stamp: v.Stamp}
	})}
	err = collect(ctx, c.vice.Validate, request, func(d *decoder, m *vicepb.ListReply) {
		changed.Stamp = m.GetStamp()
		if changed.Objects = append(changed.Objects, each(m.GetObjects(), d.object)...); len(changed.Objects) > len(versions) {
			d.check(errors.New("more objects have changed than were asked about"))
		}
	})
	return changed, err
}

func (s *server) Validate(m *vicepb.ValidateRequest, stream grpc.ServerStreamingServer[vicepb.ListReply]) error {
	var d decoder
	volume, versions := d.id(m.GetVolume()), each(m.GetVersions(), func(v *vicepb.ValidateRequest_Version) protocol.Version {
		return protocol.Version{Object: d.id(v.GetObject()), Stamp: v.GetStamp()}
	})
	if d.err != nil {
		return toStatus(d.err)
	}
	return toStatus(s.service.StreamValidate(stream.Context(), volume, versions, m.GetAtLeast(), func(a protocol.Answer) error {
		return sendAnswer(a, stream.Send)
	}))
}

// Conflicts implements protocol.Service.
func (c *Client) Conflicts(ctx context.Context, volume tree.ID) (conflicts []protocol.Conflict, err error) {
	err = collect(ctx, c.vice.ListConflicts, &vicepb.VolumeID{Volume: volume[:]}, func(d *decoder, m *vicepb.Conflict) {
		conflicts = append(conflicts, d.conflict(m))
	})
	protocol.SortConflicts(conflicts)
	return conflicts, err
}

func (s *server) ListConflicts(m *vicepb.VolumeID, stream grpc.ServerStreamingServer[vicepb.Conflict]) error {
	var d decoder
	volume := d.id(m.GetVolume())
	if d.err != nil {
		return toStatus(d.err)
	}
	return toStatus(s.service.StreamConflicts(stream.Context(), volume, func(c protocol.Conflict) error { return stream.Send(encodeConflict(c)) }))
}
