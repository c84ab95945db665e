package archive

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// A batch is sent once it has so many records, or holds so many bytes.
const (
	batchRecords = 2048
	batchBytes   = 8 << 20
)

// sender gathers records and their contents into batches.
type sender struct {
	vice   protocol.Service
	volume tree.ID
	mint   *tree.Mint

	records []tree.Record
	files   []content.File
	bytes   int
}

func (s *sender) add(r tree.Record) {
	r.ID = s.mint.Next()
	s.records = append(s.records, r)
	s.bytes += len(r.Value.Bytes) + len(r.Was.Bytes) + len(r.Traits.Target)
}

// spool takes the contents of a file. Small ones wait in memory for their
// batch. A large one is uploaded now, from a temporary file: a stream can be
// read only once, and an upload first asks what Vice lacks.
func (s *sender) spool(ctx context.Context, r io.Reader, size int64) (ref content.Ref, err error) {
	if size <= batchBytes {
		data := make([]byte, size)
		if _, err := io.ReadFull(r, data); err != nil {
			return ref, err
		}
		manifest, err := content.Scan(bytes.NewReader(data))
		if err != nil {
			return ref, err
		}
		s.files, s.bytes = append(s.files, content.File{Manifest: manifest, Data: bytes.NewReader(data)}), s.bytes+len(data)
		return manifest.Root, nil
	}
	file, err := os.CreateTemp("", "coda-import-")
	if err != nil {
		return ref, err
	}
	defer file.Close()
	if err := os.Remove(file.Name()); err != nil {
		return ref, err
	}
	if err := copySparse(ctx, file, r, size); err != nil {
		return ref, err
	}
	manifest, err := content.ScanFile(ctx, file, size, content.Ref{}, nil)
	if err != nil {
		return ref, err
	}
	return manifest.Root, s.upload(ctx, []content.File{{Manifest: manifest, Data: file}})
}

// copySparse copies size bytes to an empty file, and leaves holes for their zeros.
func copySparse(ctx context.Context, file *os.File, r io.Reader, size int64) error {
	buffer := make([]byte, 256<<10)
	for offset := int64(0); offset < size; offset += int64(len(buffer)) {
		part := buffer[:min(int64(len(buffer)), size-offset)]
		if _, err := io.ReadFull(r, part); err != nil {
			return err
		}
		if err := cmp.Or(ctx.Err(), content.WriteSparse(file, part, offset)); err != nil {
			return err
		}
	}
	return file.Truncate(size)
}

func (s *sender) upload(ctx context.Context, files []content.File) error {
	failed, err := persist(ctx, func() ([]error, error) { return content.Upload(ctx, s.vice.Chunks(s.volume), files) })
	return errors.Join(append(failed, err)...)
}

func (s *sender) sendIfFull(ctx context.Context) error {
	if len(s.records) < batchRecords && s.bytes < batchBytes {
		return nil
	}
	return s.send(ctx)
}

func (s *sender) send(ctx context.Context) error {
	err := s.upload(ctx, s.files)
	for records := range slices.Chunk(s.records, protocol.MaxBatchRecords) {
		if err == nil {
			err = s.commit(ctx, protocol.Batch{ID: s.mint.Next(), Node: "import", Records: records, Leading: len(records)})
		}
	}
	s.records, s.files, s.bytes = nil, nil, 0
	return err
}

func (s *sender) commit(ctx context.Context, batch protocol.Batch) error {
	outcome, err := persist(ctx, func() (protocol.Outcome, error) { return s.vice.Reintegrate(ctx, s.volume, batch) })
	if len(outcome.Refusals) > 0 {
		return fmt.Errorf("the import was refused: %s", cmp.Or(outcome.Reason(), "no reason was given"))
	}
	if len(outcome.Redirects) > 0 {
		return errors.New("someone else is writing to the volume")
	}
	return err
}
