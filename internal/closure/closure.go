// Package closure writes a volume's objects to tar archives, the form in which
// people get their data when it cannot be where it belongs.
package closure

import (
	"archive/tar"
	"io"

	"github.com/kubecoda/kubecoda/internal/tree"
)

// Add writes o under the first of paths, and the others as hard links to it.
// contents is nil for an object without any. Sockets have no form in tar, and
// are left out.
func Add(archive *tar.Writer, o tree.Object, paths []string, contents *io.SectionReader) error {
	if !CanHold(o.Kind) || len(paths) == 0 {
		return nil
	}
	header := Header(o, paths[0])
	if o.Kind == tree.Dir {
		header.Name += "/"
	}
	if header.Size = 0; contents != nil {
		header.Size = contents.Size()
	}
	if err := archive.WriteHeader(header); err != nil {
		return err
	}
	if contents != nil {
		if _, err := io.CopyN(archive, contents, header.Size); err != nil {
			return err
		}
	}
	for _, path := range paths[1:] {
		header.Typeflag, header.Name, header.Linkname, header.Size = tar.TypeLink, path, paths[0], 0
		if err := archive.WriteHeader(header); err != nil {
			return err
		}
	}
	return nil
}
