package archive

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/tarexport"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// GNU tar's types of entry that package tar has no name for.
const (
	// typeDumpDir is a directory of an incremental archive. Its contents list its names.
	typeDumpDir = 'D'
	typeLabel   = 'V'
	// typeContinued is the rest of a file that began on another tape.
	typeContinued = 'M'
)

// The times that nanoseconds since 1970 can hold.
var (
	earliest = time.Unix(0, math.MinInt64)
	latest   = time.Unix(0, math.MaxInt64)
)

// The largest device numbers of Linux.
const (
	maxMajor = 1<<12 - 1
	maxMinor = 1<<20 - 1
)

// objectOf returns what a header describes, without contents. It calls note for each
// thing that it leaves out or changes.
func objectOf(h *tar.Header, note func(what string)) (tree.Object, error) {
	o := tree.Object{ID: tree.ID{1}, Links: []tree.Link{{Dir: tree.Root, Name: "entry"}}, Mtime: mtimeOf(h, note), Xattrs: xattrsOf(h, note)}
	o.Kind, o.Traits = tarexport.KindOf(h.Typeflag), tree.Traits{Mode: modeOf(h, note), UID: uint32(h.Uid), GID: uint32(h.Gid)}
	switch h.Typeflag {
	case tar.TypeLink, tar.TypeGNUSparse, tar.TypeCont:
		o.Kind = tree.File
	case typeDumpDir:
		o.Kind = tree.Dir
	case tar.TypeSymlink:
		o.Target = h.Linkname
	case tar.TypeChar, tar.TypeBlock:
		if min(h.Devmajor, h.Devminor) < 0 || h.Devmajor > maxMajor || h.Devminor > maxMinor {
			return o, fmt.Errorf("its device number %d:%d is out of range", h.Devmajor, h.Devminor)
		}
		o.Device = uint32(unix.Mkdev(uint32(h.Devmajor), uint32(h.Devminor)))
	}
	switch {
	case h.Typeflag == typeContinued:
		return o, errors.New("it is part of a multi-volume archive; unpack all the parts, and pack their files as one")
	case o.Kind == 0:
		return o, fmt.Errorf("a volume cannot hold an entry of type %q", h.Typeflag)
	case h.Size > content.MaxSize:
		return o, fmt.Errorf("it has %d bytes, and a file at most %d", h.Size, int64(content.MaxSize))
	case h.Uid < 0 || h.Gid < 0 || max(h.Uid, h.Gid) > math.MaxUint32:
		return o, fmt.Errorf("its owner %d:%d is out of range", h.Uid, h.Gid)
	}
	return o, o.Validate()
}

func mtimeOf(h *tar.Header, note func(string)) int64 {
	switch {
	case h.ModTime.Before(earliest):
		note("Set a time before 1677 to the earliest that a volume holds")
		return math.MinInt64
	case h.ModTime.After(latest):
		note("Set a time after 2262 to the latest that a volume holds")
		return math.MaxInt64
	}
	return h.ModTime.UnixNano()
}

// otherRecords has the PAX records, apart from ACLs and extended attributes, that
// stand for something that volumes lack.
var otherRecords = map[string]string{"RHT.security.selinux": "the SELinux label", "SCHILY.fflags": "the file flags"}

func xattrsOf(h *tar.Header, note func(string)) map[string]string {
	xattrs, named := map[string]string{}, map[string]bool{}
	for key, value := range h.PAXRecords {
		if name, isXattr := tarexport.XattrOf(key); isXattr {
			xattrs[name], named[name] = value, true
		}
		// libarchive has records of its own, which usually repeat those of GNU tar.
		if escaped, isXattr := strings.CutPrefix(key, "LIBARCHIVE.xattr."); isXattr {
			name, _ := url.PathUnescape(escaped)
			named[name] = true
		}
		if what := otherRecords[key]; what != "" {
			note("Left out " + what)
		}
	}
	maps.DeleteFunc(xattrs, func(name, _ string) bool { return tree.CheckXattrName(name) != nil })
	for _, name := range slices.Sorted(maps.Keys(named)) {
		if _, isKept := xattrs[name]; !isKept && !strings.HasPrefix(name, aclXattrPrefix) {
			note(fmt.Sprintf("Left out the extended attribute %.300s", printable.Name(name)))
		}
	}
	return xattrs
}

// absentFrom returns the names that a directory of an incremental archive lists as
// unchanged, and whose files the archive therefore lacks.
func absentFrom(listing []byte) (names []string) {
	for item := range bytes.SplitSeq(listing, []byte{0}) {
		if name, isAbsent := bytes.CutPrefix(item, []byte("N")); isAbsent {
			names = append(names, string(name))
		}
	}
	return names
}
