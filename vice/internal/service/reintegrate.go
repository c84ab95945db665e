package service

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/resolve"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// Reintegrate implements protocol.Service.
func (s *Service) Reintegrate(ctx context.Context, id tree.ID, batch protocol.Batch) (outcome protocol.Outcome, err error) {
	from := senderOf(ctx, batch.Node)
	batch.Node = from.Name
	if len(batch.Records) > protocol.MaxBatchRecords || len(batch.Databases) > protocol.MaxBatchRecords {
		return outcome, protocol.Errorf(protocol.ErrInvalid, "a batch holds at most %d records, unless it is staged", protocol.MaxBatchRecords)
	}
	if err := batch.Validate(); err != nil {
		return outcome, err
	}
	err = s.writeMerging(ctx, id, func(v *volume.Volume, m *merges) (err error) {
		var decided bool
		if outcome, decided = v.Prejudge(withRefusal(ctx, v, from), batch.ID, v.Refusals(batch.Records)); !decided {
			outcome, err = s.certify(ctx, v, m, from, batch)
		}
		return err
	})
	return outcome, err
}

// senderOf returns the caller, which says that it is the node called name.
func senderOf(ctx context.Context, name string) volume.Sender {
	return volume.Sender{Node: nodeOf(ctx), Name: cmp.Or(nodeOf(ctx), name)}
}

// withRefusal adds to from why the caller may not write to v, if it may not.
func withRefusal(ctx context.Context, v *volume.Volume, from volume.Sender) volume.Sender {
	if err := mayWrite(ctx, v.State()); err != nil {
		from.Refusal = err.Error()
	}
	return from
}

func (s *Service) certify(ctx context.Context, v *volume.Volume, m *merges, from volume.Sender, batch protocol.Batch) (protocol.Outcome, error) {
	var stored []content.Ref
	for _, r := range batch.Records {
		if !r.Content.IsZero() {
			stored = append(stored, r.Content)
		}
	}
	if batch.Lost != nil {
		for _, o := range batch.Lost.Objects {
			if !o.Object.Content.IsZero() {
				stored = append(stored, o.Object.Content)
			}
		}
	}
	files := s.contents(ctx, v)
	files.ask(stored)
	outcome := v.Reintegrate(batch, from, mergingContents{files, v, m}, s.now())
	if files.err == nil && len(m.pending) > 0 {
		return protocol.Outcome{}, errMergesPending
	}
	return outcome, files.err
}

// Resolve implements protocol.Service.
func (s *Service) Resolve(ctx context.Context, id tree.ID, resolution protocol.Resolution) error {
	resolution.Node = cmp.Or(nodeOf(ctx), resolution.Node)
	if err := protocol.CheckNode(resolution.Node); err != nil {
		return err
	}
	return s.write(ctx, id, func(v *volume.Volume) error {
		if err := mayWrite(ctx, v.State()); err != nil {
			return err
		}
		files := s.contents(ctx, v)
		if err := resolve.Apply(v, files, resolution, s.now()); files.err == nil {
			return err
		}
		return files.err
	})
}

// Expire removes from every volume the old conflict records, the old versions that
// were kept for merges, abandoned leases and parts, and the notes of uploads that have
// been idle for longer than uploadGrace. Call it now and then.
func (s *Service) Expire(ctx context.Context, uploadGrace time.Duration) error {
	volumes, err := s.Volumes(ctx)
	for _, state := range volumes {
		err = errors.Join(err, s.write(ctx, state.ID, func(v *volume.Volume) error {
			v.ExpireConflicts(s.now())
			v.ExpireBases(s.now())
			v.ExpireRetired(s.now())
			v.ExpireDatabaseNotes()
			v.ExpireLost(s.now())
			v.ExpireStagings(s.now())
			v.ExpireUploads(s.now(), uploadGrace)
			v.ExpireLeases(func(file, request tree.ID) bool { return s.leases.age(file, request, s.config.Now()) >= abandonedAfter })
			return nil
		}))
	}
	return err
}

// contents says which file contents a volume has, for one preparation of one commit: only
// for that long does the Log vouch for what Has has said. After a failure its
// answers are worthless, and nothing may be committed.
type contents struct {
	ctx    context.Context
	chunks content.Store
	has    map[content.Ref]bool
	err    error
}

func (s *Service) contents(ctx context.Context, v *volume.Volume) *contents {
	return &contents{ctx: ctx, chunks: s.chunksOf(ctx, v), has: map[content.Ref]bool{{}: true}}
}

// ask learns about many versions in few round trips.
func (c *contents) ask(refs []content.Ref) {
	for run := range slices.Chunk(refs, content.MaxCallChunks) {
		var has []bool
		if c.err == nil {
			has, c.err = c.chunks.Has(c.ctx, run)
		}
		for i := range has {
			c.has[run[i]] = has[i]
		}
	}
}

func (c *contents) Has(ref content.Ref) bool {
	if _, asked := c.has[ref]; !asked {
		c.ask([]content.Ref{ref})
	}
	return c.has[ref]
}
