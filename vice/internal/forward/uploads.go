package forward

import (
	"context"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// uploader is a caller that puts chunks in a volume.
type uploader struct {
	volume tree.ID
	name   string
}

// Chunks implements protocol.Service. A Put must fit its pool's quota. Now and then it tells
// the leader that its node is still uploading, so that the chunks of a long upload outlast their grace.
func (m *Member) Chunks(id tree.ID) content.Store { return keptChunks{m.Service.Chunks(id), m, id} }

type keptChunks struct {
	content.Store
	member *Member
	volume tree.ID
}

func (c keptChunks) Put(ctx context.Context, chunks []content.Chunk) error {
	if err := c.admit(ctx, chunks); err != nil {
		return err
	}
	if err := c.Store.Put(ctx, chunks); err != nil {
		return err
	}
	who, _ := protocol.Caller(ctx)
	key, unreported := uploader{c.volume, who.String()}, &c.member.unreported
	stored, _ := unreported.LoadOrStore(key, time.Now())
	since, _ := stored.(time.Time)
	if time.Since(since) < c.member.worker.UploadReportInterval() || !unreported.CompareAndDelete(key, stored) {
		return nil
	}
	// The chunks are stored either way. After a failure the next Put tries again.
	if c.member.KeepUploads(ctx, c.volume) != nil {
		unreported.Store(key, stored)
	}
	return nil
}

func (c keptChunks) admit(ctx context.Context, chunks []content.Chunk) error {
	pool, room, err := c.member.UploadRoom(ctx, c.volume)
	if err != nil {
		return nil //nolint:nilerr // this member may lag, which Put finds out
	}
	var bytes int64
	for _, chunk := range chunks {
		bytes += int64(len(chunk.Packed))
	}
	return c.member.worker.Admit(ctx, pool, room, callerOf(ctx, c.volume), bytes)
}

// callerOf names who uploads to a volume, for its turn.
func callerOf(ctx context.Context, id tree.ID) string { return rpc.ClientOf(ctx) + " " + id.String() }

// endTurn lets others upload once the caller has got to its commit.
func (m *Member) endTurn(ctx context.Context, id tree.ID) {
	m.worker.Committed(callerOf(ctx, id))
}

// KeepUploads implements protocol.UploadKeeper.
func (m *Member) KeepUploads(ctx context.Context, id tree.ID) error {
	return m.atLeader(ctx, func(ctx context.Context, l leader) error { return l.KeepUploads(ctx, id) })
}
