package blob

import (
	"errors"
	"io"

	"github.com/kubecoda/kubecoda/internal/content"
)

// Overwrite changes a blob of oldSize bytes to another version of newSize, whose bytes from
// offset on are in data, and returns the room that it then takes. A crash on the way leaves
// it unsealed.
func (d Dir) Overwrite(number uint64, oldSize, newSize, offset int64, data io.Reader) (bytes int64, err error) {
	file, err := d.OpenToUpdate(number)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	if _, err := io.Copy(&sparseTail{file: file, offset: offset, end: oldSize}, data); err != nil {
		return 0, err
	}
	return file.Finish(newSize)
}

// Patch is Overwrite for some ranges, whose bytes from has at the same offsets.
func (d Dir) Patch(number uint64, oldSize, newSize int64, ranges []content.Range, from io.ReaderAt) (bytes int64, err error) {
	file, err := d.OpenToUpdate(number)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	for _, r := range ranges {
		if _, err := io.Copy(&sparseTail{file: file, offset: r.From, end: oldSize}, io.NewSectionReader(from, r.From, r.To-r.From)); err != nil {
			return 0, err
		}
	}
	return file.Finish(newSize)
}

// Finish gives a blob that has been filled its length and its seal, and returns the room that it takes.
func (f *File) Finish(size int64) (bytes int64, err error) {
	if err := f.Truncate(size); err != nil {
		return 0, err
	}
	if err := f.Seal(); err != nil {
		return 0, err
	}
	state, err := f.State()
	return state.Bytes, err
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
