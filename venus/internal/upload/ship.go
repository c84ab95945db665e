package upload

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/chunkindex"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

const (
	// shipmentsAtOnce bounds the memory of a large epoch's upload.
	shipmentsAtOnce = 4
	// shipmentFiles bounds the files of a shipment, however small they are.
	shipmentFiles = 2048
	// shipmentLarge bounds those that are read from their blobs, each through a descriptor.
	shipmentLarge = 64
)

// ErrCutAgain says that the epochs on their way must be abandoned, and the log cut anew.
// The connection is in order.
var ErrCutAgain = errors.New("the log must be cut again")

// shipment is files that are read and uploaded together, so that they share round trips.
type shipment struct {
	files  []*outgoing
	isBulk bool
	// before and turn are its place in the line, or nil.
	before, turn *content.Turn
}

// shipmentsOf divides an epoch's files. A large one goes by itself.
func shipmentsOf(e *Epoch) (all []*shipment) {
	var (
		open  *shipment
		bytes int64
		large int
	)
	for _, file := range e.files {
		if file.isSent {
			continue
		}
		if e.limits.isBulk(file) {
			all = append(all, &shipment{files: []*outgoing{file}, isBulk: true})
			continue
		}
		if open == nil || bytes >= 2*e.limits.bytes() || len(open.files) == shipmentFiles || large == shipmentLarge {
			open, bytes, large = &shipment{}, 0, 0
			all = append(all, open)
		}
		open.files = append(open.files, file)
		if file.version.Size > blob.LargeAbove {
			large++
			bytes += file.version.Unsent
		} else {
			bytes += file.version.Size
		}
	}
	return all
}

// Upload sends Vice the chunks that it lacks of an epoch's files. If one of them cannot go
// now, it holds that back and fails with ErrCutAgain.
func (o *Outbox) Upload(ctx context.Context, vice protocol.Service, e *Epoch) error {
	return o.upload(ctx, vice, e, shipmentsOf(e))
}

func (o *Outbox) upload(ctx context.Context, vice protocol.Service, e *Epoch, shipments []*shipment) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(shipmentsAtOnce)
	for _, s := range shipments {
		group.Go(func() error {
			defer s.turn.End()
			// One shipment is read while the one before it is sent.
			if err := s.before.AwaitTaken(groupCtx); err != nil {
				return err
			}
			return o.ship(groupCtx, vice.Chunks(o.config.ID), s)
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	o.meta.Lock()
	defer o.meta.Unlock()
	if e.state == cut {
		e.step(uploaded)
	}
	return nil
}

// reading is a version that has been read and hashed.
type reading struct {
	*outgoing
	content.File
}

func (o *Outbox) ship(ctx context.Context, chunks content.Store, s *shipment) error {
	if s.isBulk {
		ctx = traffic.With(ctx, traffic.Bulk)
	}
	wanted, err := withoutUnchanged(ctx, chunks, s.files)
	if err != nil {
		return err
	}
	readings, failures := o.readAll(ctx, wanted)
	if err := errors.Join(o.noteChunks(readings), ctx.Err()); err != nil {
		return err
	}
	if len(failures) > 0 {
		return o.holdBack(failures)
	}

	files := make([]content.File, len(readings))
	for i, r := range readings {
		files[i] = r.File
	}
	failed, err := content.UploadInTurn(ctx, chunks, files, s.turn)
	if isRefusal := errors.Is(err, protocol.ErrNoSpace) || errors.Is(err, protocol.ErrDenied); err != nil && !isRefusal || ctx.Err() != nil {
		return errors.Join(err, ctx.Err())
	}
	for i, r := range readings {
		if err != nil {
			failures[r.outgoing] = holdFor(failedRetry, err.Error())
		} else if failed[i] != nil {
			failures[r.outgoing] = holdForUnreadable(failed[i])
		}
	}
	if len(failures) > 0 {
		return o.holdBack(failures)
	}

	o.meta.Lock()
	defer o.meta.Unlock()
	for _, r := range readings {
		r.version.Sent()
		r.contents, r.isSQLite = r.Manifest.Root, sqliteset.HasHeader(r.Data)
	}
	for _, file := range s.files {
		file.isSent = true
		file.version.Release()
	}
	o.config.RoomChanged.Raise()
	return nil
}

// withoutUnchanged leaves out the unchanged files that Vice still has.
func withoutUnchanged(ctx context.Context, chunks content.Store, files []*outgoing) ([]*outgoing, error) {
	var refs []content.Ref
	for _, file := range files {
		if file.seq == 0 {
			refs = append(refs, file.contents)
		}
	}
	if len(refs) == 0 {
		return files, nil
	}
	has, err := chunks.Has(ctx, refs)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(slices.Clone(files), func(file *outgoing) bool {
		return file.seq == 0 && has[slices.Index(refs, file.contents)]
	}), nil
}

// readAll returns the files that it could read. If ctx ends, the last may be only the start
// of its file, from which the next attempt goes on.
func (o *Outbox) readAll(ctx context.Context, files []*outgoing) (readings []reading, failures map[*outgoing]hold) {
	failures = map[*outgoing]hold{}
	for _, file := range files {
		read, err := o.read(ctx, file.object, file.version)
		if read.Manifest != nil {
			readings = append(readings, reading{file, read})
		}
		if ctx.Err() != nil {
			break
		}
		if err != nil && file.seq != 0 {
			failures[file] = holdForUnreadable(err)
		}
	}
	return readings, failures
}

func (o *Outbox) read(ctx context.Context, id tree.ID, version *blob.Version) (file content.File, err error) {
	if err := version.Open(); err != nil {
		return file, err
	}
	checked := o.config.Checked(ctx, id, version)
	if version.Size > blob.LargeAbove {
		file.Data = version
		file.Manifest, err = content.Rescan(ctx, checked, version.Size, version.Base, version.Changed, o.config.ChunkIndex)
		if errors.Is(err, content.ErrMissing) {
			file.Manifest, err = content.Rescan(ctx, checked, version.Size, content.Ref{}, nil, nil)
		}
		return file, err
	}
	// A small file is kept in memory, so that it needs no descriptor and no saved blocks.
	data := make([]byte, version.Size)
	if _, err := checked.ReadAt(data, 0); err != nil && !errors.Is(err, io.EOF) {
		return file, err
	}
	version.Release()
	file.Data = bytes.NewReader(data)
	file.Manifest, err = content.Scan(bytes.NewReader(data))
	return file, err
}

// noteChunks tells the chunk index, and the blobs' tracker, what readings have found.
func (o *Outbox) noteChunks(readings []reading) error {
	if len(readings) == 0 {
		return nil
	}
	err := o.config.ChunkIndex.Update(func(tx *kv.Tx) {
		for _, r := range readings {
			chunkindex.NoteScan(tx, r.version.Blob(), r.Manifest)
		}
	})
	if err != nil {
		return err
	}
	return o.config.ChunkIndex.Update(func(tx *kv.Tx) {
		for _, r := range readings {
			r.version.Scanned(r.Manifest.Root)
			// A small file's blob may have been deleted by now, and must leave no rows behind.
			if _, err := o.config.Blobs.State(r.version.Blob()); err != nil {
				chunkindex.Forget(tx, r.version.Blob())
			}
		}
	})
}

func holdForUnreadable(err error) hold {
	if errors.Is(err, content.ErrChanged) || errors.Is(err, protocol.ErrUnavailable) {
		return holdFor(changedRetry, "")
	}
	h := holdFor(failedRetry, err.Error())
	h.isDamaged = blob.IsDamage(err)
	return h
}

func (o *Outbox) holdBack(failures map[*outgoing]hold) error {
	o.meta.Lock()
	defer o.meta.Unlock()
	for file, h := range failures {
		o.holds[file.object] = h
	}
	return ErrCutAgain
}
