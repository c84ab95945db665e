package fetch

import (
	"errors"
	"io"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// Overwrite changes a blob to the version to, whose bytes from offset
// on are in data. A crash on the way leaves it unsealed, and so it is dropped.
func Overwrite(blobs blob.Dir, held cache.Copy, to content.Ref, offset int64, data io.Reader) (_ cache.Copy, err error) {
	file, err := blobs.OpenToWrite(held.Blob)
	if err != nil {
		return held, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	if _, err := io.Copy(&sparseTail{file: file, offset: offset, end: held.Size}, data); err != nil {
		return held, err
	}
	held.Content, held.Size, held.ReadStale = to, to.Size, false
	held.Bytes, err = finish(file, to.Size)
	return held, err
}

// sparseTail writes to a file from offset on. Beyond end it leaves holes for zeros.
type sparseTail struct {
	file        io.WriterAt
	offset, end int64
}

func (w *sparseTail) Write(p []byte) (n int, err error) {
	if w.offset < w.end {
		_, err = w.file.WriteAt(p, w.offset)
	} else {
		err = content.WriteSparse(w.file, p, w.offset)
	}
	w.offset += int64(len(p))
	return len(p), err
}
