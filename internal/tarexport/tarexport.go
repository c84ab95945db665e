// Package tarexport writes a volume's objects to tar archives, the form in which
// people get their data when it cannot be where it belongs.
package tarexport

import (
	"archive/tar"
	"io"

	"github.com/kubecoda/kubecoda/internal/tree"
)

// Writer writes a tar archive in which files keep their holes.
type Writer struct {
	*tar.Writer

	// raw takes what package tar cannot write.
	raw io.Writer
}

// NewWriter returns a Writer whose Close ends the archive, and leaves w open.
func NewWriter(w io.Writer) *Writer { return &Writer{Writer: tar.NewWriter(w), raw: w} }

// WriteFile writes a header, whose Size must be that of contents, and then those.
func (w *Writer) WriteFile(h *tar.Header, contents *Contents) error {
	if contents.HoleBytes() == 0 {
		if err := w.WriteHeader(h); err != nil {
			return err
		}
		return copyExtents(w, contents)
	}
	start, err := sparseStart(*h, contents.extents)
	if err != nil {
		return err
	}
	if err := w.Flush(); err != nil {
		return err
	}
	if _, err := w.raw.Write(start); err != nil {
		return err
	}
	if err := copyExtents(w.raw, contents); err != nil {
		return err
	}
	_, err = w.raw.Write(padding(sizeOf(contents.extents)))
	return err
}

func copyExtents(w io.Writer, contents *Contents) error {
	for _, e := range contents.extents {
		if _, err := io.CopyN(w, io.NewSectionReader(contents, e.From, e.To-e.From), e.To-e.From); err != nil {
			return err
		}
	}
	return nil
}

// Add writes o under the first of paths, and the others as hard links to it.
// contents is nil for an object without any. Sockets have no form in tar, and
// are left out.
func (w *Writer) Add(o tree.Object, paths []string, contents *Contents) error {
	if !CanHold(o.Kind) || len(paths) == 0 {
		return nil
	}
	header := Header(o, paths[0])
	if o.Kind == tree.Dir {
		header.Name += "/"
	}
	if contents == nil {
		contents = Bytes(nil)
	}
	header.Size = contents.Size
	if err := w.WriteFile(header, contents); err != nil {
		return err
	}
	for _, path := range paths[1:] {
		header.Typeflag, header.Name, header.Linkname, header.Size = tar.TypeLink, path, paths[0], 0
		if err := w.WriteHeader(header); err != nil {
			return err
		}
	}
	return nil
}
