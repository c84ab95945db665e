package volume

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/sqliteset"
)

const (
	// changedRetry is how long a file waits that changed while it was being read.
	changedRetry = 100 * time.Millisecond
	// A large one waits this many times as long as the reading took.
	restFactor = 9
	// failedRetry is how long one waits that could not be read or stored.
	failedRetry = 10 * time.Second
)

// reading is a version of a file that has been read from its blob.
type reading struct {
	*outgoing
	content.File
	blob *blob.File
	// prefix is nil for a small file, and for one that may be rewritten at any time.
	prefix *prefix
}

// Ship reads parcels and uploads what Vice lacks of them. A parcel that cannot
// go now is held back, which is no error. turn may be nil.
func (v *Volume) Ship(ctx context.Context, vice protocol.Service, parcels []*Parcel, turn *content.Turn) error {
	defer turn.End()
	if len(parcels) == 0 {
		return nil
	}
	var (
		chunks   = vice.Chunks(v.config.ID)
		readings []reading
		files    []content.File
		failures = map[*Parcel]error{}
	)
	defer func() { closeReadings(readings) }()
	for _, parcel := range parcels {
		wanted, err := unsentFiles(ctx, chunks, parcel)
		if err != nil {
			return err
		}
		started := time.Now()
		read, release, err := v.readParcel(ctx, parcel, wanted)
		defer release()
		if ctx.Err() != nil {
			closeReadings(read)
			return ctx.Err()
		}
		failures[parcel], parcel.effort = err, time.Since(started)
		for _, r := range read {
			readings, files = append(readings, r), append(files, r.File)
		}
	}
	if err := v.chartScans(slices.DeleteFunc(slices.Clone(readings), func(r reading) bool { return r.prefix != nil })); err != nil {
		return err
	}
	failed, err := content.UploadInTurn(ctx, chunks, files, turn)
	if endsRound(err) || ctx.Err() != nil {
		return errors.Join(err, ctx.Err())
	}
	for i, r := range readings {
		if err != nil {
			failures[r.parcel] = err // a full server must still get the removals
		} else if failed[i] != nil {
			failures[r.parcel] = failed[i]
		}
	}

	v.meta.Lock()
	defer v.meta.Unlock()
	defer v.wake()
	for _, r := range readings {
		if r.contents, r.shipped = r.Manifest.Root, failures[r.parcel] == nil; r.shipped && r.prefix != nil {
			r.prefix.sent = r.contents.Size
		}
	}
	delete(v.outbox.bulk, parcels[0]) // a bulk parcel goes alone
	return v.meta.Update(func(c *cache.Cache) error {
		c.Watch()
		for _, r := range readings {
			if e := c.Entry(r.object); r.shipped && e != nil && v.files[e.Node] != nil {
				v.files[e.Node].overdue = false
			}
		}
		for parcel, failure := range failures {
			if failure != nil {
				v.putBack(c, parcel, failure)
			}
		}
		return nil
	})
}

// endsRound reports whether an upload has failed for more than Vice's refusal of its chunks.
func endsRound(err error) bool {
	return err != nil && !errors.Is(err, protocol.ErrNoSpace) && !errors.Is(err, protocol.ErrDenied)
}

// unsentFiles returns the files of a parcel that must be read. Vice may need a
// database's unchanged files to keep a whole copy, and may have dropped them.
func unsentFiles(ctx context.Context, chunks content.Store, parcel *Parcel) (files []*outgoing, err error) {
	for _, file := range parcel.files {
		if file.seq == 0 {
			if file.held.Content.IsZero() {
				continue
			}
			if has, err := chunks.Has(ctx, []content.Ref{file.held.Content}); err != nil {
				return nil, err
			} else if slices.Contains(has, true) {
				continue
			}
		}
		files = append(files, file)
	}
	return files, nil
}

func (v *Volume) putBack(c *cache.Cache, parcel *Parcel, failure error) {
	for _, file := range parcel.files {
		if v.outbox.files[file.object] != file {
			continue
		}
		delete(v.outbox.files, file.object)
		c.Log.Unclaim(file.seq)
		e := c.Entry(file.object)
		switch {
		case e == nil || e.Copy.Blob != file.held.Blob:
			v.hold(file.object, changedRetry, "")
		case !errors.Is(failure, content.ErrChanged):
			v.hold(file.object, failedRetry, failure.Error())
		case file.held.Size <= bulkAbove:
			v.hold(file.object, changedRetry, "")
		default:
			v.hold(file.object, min(restFactor*parcel.effort, time.Minute), "it keeps changing while it is read; it will be sent when its writer pauses")
		}
	}
}

func closeReadings(readings []reading) {
	for i, r := range readings {
		if r.blob != nil {
			_ = r.blob.Close() // it was only read
			readings[i].blob = nil
		}
	}
}

// readAtOnce reads files as they all were at one moment, or fails with
// content.ErrChanged.
//
// If nothing wrote them meanwhile, one pass is enough. Otherwise a second pass
// that finds the same bytes shows that these were there when the first ended.
// So a log can be shipped while it grows.
func (v *Volume) readAtOnce(ctx context.Context, parcel *Parcel, files []*outgoing) (readings []reading, err error) {
	defer func() {
		if err != nil {
			closeReadings(readings)
			readings = nil
		}
	}()
	for _, file := range files {
		r := reading{outgoing: file}
		if r.blob, err = v.config.Blobs.Open(file.held.Blob); err != nil {
			return readings, err
		}
		readings = append(readings, r)
		if err := v.readFirst(ctx, &readings[len(readings)-1]); err != nil {
			return readings, err
		}
	}
	for pass := 1; ; pass++ {
		if disturbed, err := v.wereDisturbed(parcel, readings); err != nil {
			return readings, err
		} else if !disturbed || pass == 2 || v.hasOnlyGrown(readings) {
			break
		}
		if err := readAgain(ctx, readings); err != nil {
			return readings, err
		}
	}
	for i, r := range readings {
		if r.Data != r.blob {
			closeReadings(readings[i : i+1])
		}
	}
	return readings, nil
}

func (v *Volume) readFirst(ctx context.Context, r *reading) error {
	var (
		mappable bool
		from     content.Ref
	)
	v.meta.Lock()
	err := v.meta.View(func(c *cache.Cache) error {
		if e := c.Entry(r.object); e != nil && e.Copy.Blob == r.held.Blob {
			f := v.files[e.Node]
			if mappable, r.prefix = f != nil && f.mappable, v.prefixOf(r.held, f); r.prefix != nil {
				from = r.prefix.version
			}
		}
		return nil
	})
	v.meta.Unlock()
	if err == nil && mappable {
		err = r.blob.ArmMappings()
	}
	if err != nil {
		return err
	}
	// A small file is kept in memory, so it may change again while it is uploaded.
	r.Data = r.blob
	if r.held.Size <= bulkAbove && from.IsZero() {
		buffer := bytes.NewBuffer(make([]byte, 0, r.held.Size+bytes.MinRead))
		if n, err := buffer.ReadFrom(io.LimitReader(r.blob, bulkAbove+1)); err != nil {
			return err
		} else if n <= bulkAbove {
			r.Data = bytes.NewReader(buffer.Bytes())
		}
	}
	if err := v.scanFrom(ctx, r, from); err != nil {
		return err
	}
	r.isSQLite = sqliteset.HasHeader(r.Data)
	return nil
}

// readAgain fails with content.ErrChanged unless the blobs still start with
// what was read. Of several files none may have grown: each ended at its own moment.
func readAgain(ctx context.Context, readings []reading) error {
	for i, r := range readings {
		size := r.Manifest.Root.Size
		if i < len(readings)-1 {
			size++
		}
		again, err := content.ScanFile(ctx, r.blob, size, content.Ref{}, nil)
		if err != nil {
			return err
		}
		if again.Root != r.Manifest.Root {
			return content.ErrChanged
		}
	}
	return nil
}

// hasOnlyGrown reports whether readings are one file, none of whose bytes has
// changed since it began to be read.
func (v *Volume) hasOnlyGrown(readings []reading) bool {
	v.meta.RLock()
	defer v.meta.RUnlock()
	return len(readings) == 1 && readings[0].prefix != nil && v.outbox.prefixes[readings[0].held.Blob] == readings[0].prefix
}

// wereDisturbed reports whether any of the files was written since it was
// picked. If one was rewritten it fails with content.ErrChanged: what was read
// may be half of the new version.
func (v *Volume) wereDisturbed(parcel *Parcel, readings []reading) (disturbed bool, err error) {
	v.meta.Lock()
	defer v.meta.Unlock()
	if err := v.checkSet(parcel); err != nil {
		return true, err
	}
	err = v.meta.View(func(c *cache.Cache) error {
		for _, r := range readings {
			state, err := r.blob.State()
			if err != nil {
				return err
			}
			e := c.Entry(r.object)
			if r.spoiled || v.isDraftIn(e, r.outgoing) {
				return content.ErrChanged
			}
			if e != nil && e.Copy == r.held && v.files[e.Node] == nil && !state.Written && state.Size != r.held.Size {
				return &fs.PathError{Op: "read", Path: r.blob.Name(), Err: errTorn}
			}
			disturbed = disturbed || state.Written || c.Log.Ledger(r.object).Store != r.seq
		}
		return nil
	})
	return disturbed, err
}
