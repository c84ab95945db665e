package tarexport

import (
	"archive/tar"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/tree"
)

// xattrPrefix starts the PAX records that GNU tar keeps extended attributes in.
const xattrPrefix = "SCHILY.xattr."

// A PAX key cannot hold "=". GNU tar escapes it like this.
var (
	escapeXattr   = strings.NewReplacer("%", "%25", "=", "%3D")
	unescapeXattr = strings.NewReplacer("%25", "%", "%3D", "=")
)

// typeflags has the kinds of object that tar can hold: all but sockets.
var typeflags = map[tree.Kind]byte{
	tree.File: tar.TypeReg, tree.Dir: tar.TypeDir, tree.Symlink: tar.TypeSymlink,
	tree.FIFO: tar.TypeFifo, tree.CharDevice: tar.TypeChar, tree.BlockDevice: tar.TypeBlock,
}

// CanHold reports whether tar has a form for objects of a kind.
func CanHold(kind tree.Kind) bool {
	_, known := typeflags[kind]
	return known
}

// Header describes o, of a kind that tar can hold, under path.
func Header(o tree.Object, path string) *tar.Header {
	h := &tar.Header{
		Format: tar.FormatPAX, Typeflag: typeflags[o.Kind], Name: path, Linkname: o.Target, Size: o.Content.Size,
		Mode: int64(o.Mode), Uid: int(o.UID), Gid: int(o.GID), ModTime: time.Unix(0, o.Mtime), PAXRecords: map[string]string{},
		Devmajor: int64(unix.Major(uint64(o.Device))), Devminor: int64(unix.Minor(uint64(o.Device))),
	}
	for name, value := range o.Xattrs {
		h.PAXRecords[xattrPrefix+escapeXattr.Replace(name)] = value
	}
	return h
}

// KindOf returns the kind that Header gives typeflag to, or 0.
func KindOf(typeflag byte) tree.Kind {
	for kind, flag := range typeflags {
		if flag == typeflag {
			return kind
		}
	}
	return 0
}

// XattrOf returns the name of the extended attribute that a PAX record holds, if any.
func XattrOf(key string) (name string, isXattr bool) {
	name, isXattr = strings.CutPrefix(key, xattrPrefix)
	return unescapeXattr.Replace(name), isXattr
}
