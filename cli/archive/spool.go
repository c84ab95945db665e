package archive

import (
	"cmp"
	"context"
	"io"
	"os"

	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/content"
)

// spool takes the contents of a file. Small ones wait in memory for their
// batch. A large one is uploaded now, from a temporary file: a stream can be
// read only once, and an upload first asks what Vice lacks.
func (im *importer) spool(ctx context.Context, r io.Reader, size int64) (ref content.Ref, err error) {
	if size <= transfer.MaxHeld {
		small, err := transfer.Read(r, size)
		if err != nil {
			return ref, err
		}
		im.Hold(small)
		return small.Manifest.Root, nil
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
	return manifest.Root, im.Upload(ctx, content.File{Manifest: manifest, Data: file})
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
