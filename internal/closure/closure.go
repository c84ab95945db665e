// Package closure writes a volume's objects to tar archives, the form in which
// people get their data when it cannot be where it belongs.
package closure

import (
	"archive/tar"
	"io"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/tree"
)

// xattrPrefix and xattrEscaper name extended attributes as GNU tar does.
const xattrPrefix = "SCHILY.xattr."

var xattrEscaper = strings.NewReplacer("%", "%25", "=", "%3D")

var typeFlags = map[tree.Kind]byte{
	tree.File: tar.TypeReg, tree.Dir: tar.TypeDir, tree.Symlink: tar.TypeSymlink,
	tree.FIFO: tar.TypeFifo, tree.CharDevice: tar.TypeChar, tree.BlockDevice: tar.TypeBlock,
}

// Add writes o under the first of paths, and the others as hard links to it.
// contents is nil for an object without any. Sockets have no form in tar, and
// are left out.
func Add(archive *tar.Writer, o tree.Object, paths []string, contents *io.SectionReader) error {
	flag, known := typeFlags[o.Kind]
	if !known || len(paths) == 0 {
		return nil
	}
	header := tar.Header{
		Format: tar.FormatPAX, Typeflag: flag, Name: paths[0], Linkname: o.Target,
		Mode: int64(o.Mode), Uid: int(o.UID), Gid: int(o.GID), ModTime: time.Unix(0, o.Mtime),
		Devmajor: int64(unix.Major(uint64(o.Device))), Devminor: int64(unix.Minor(uint64(o.Device))),
		PAXRecords: map[string]string{},
	}
	for name, value := range o.Xattrs {
		header.PAXRecords[xattrPrefix+xattrEscaper.Replace(name)] = value
	}
	if o.Kind == tree.Dir {
		header.Name += "/"
	}
	if contents != nil {
		header.Size = contents.Size()
	}
	if err := archive.WriteHeader(&header); err != nil {
		return err
	}
	if contents != nil {
		if _, err := io.CopyN(archive, contents, header.Size); err != nil {
			return err
		}
	}
	for _, path := range paths[1:] {
		header.Typeflag, header.Name, header.Linkname, header.Size = tar.TypeLink, path, paths[0], 0
		if err := archive.WriteHeader(&header); err != nil {
			return err
		}
	}
	return nil
}
