package files

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// localTree is one source of an upload.
type localTree struct {
	source string
	top    item
	// dirs are breadth first, from the top. A file has none.
	dirs []localDir
	// listed says which directory each of their paths led to.
	listed map[string]os.FileInfo
	// isStaged says that it is copied to a partial name, where an earlier attempt may have left other entries.
	isStaged bool
	// copiedTo is the directory of the volume that top has become.
	copiedTo tree.ID
}

type localDir struct {
	path    string
	entries []item
}

// readLocalTree lists source, and follows it if it is a symbolic link. It returns nil for a source that is left out.
func readLocalTree(ctx context.Context, source string, t *tally) (*localTree, error) {
	info, err := os.Stat(source)
	if err != nil {
		return nil, err
	}
	local := &localTree{source: source, top: localItem(".", info), listed: map[string]os.FileInfo{".": info}}
	if local.top.kind != tree.File && local.top.kind != tree.Dir {
		return nil, t.tolerate(source, errors.New("it is a device, pipe or socket"))
	}
	if t.admit(&local.top, source); local.top.kind == tree.Dir {
		local.dirs = []localDir{{path: "."}}
	}
	for i := 0; i < len(local.dirs) && err == nil; i++ {
		if err = ctx.Err(); err == nil {
			err = local.readDir(i, t)
		}
	}
	return local, err
}

func (l *localTree) readDir(i int, t *tally) error {
	dir := l.dirs[i].path
	entries, err := os.ReadDir(l.pathOf(item{path: dir}))
	if err := t.tolerate(l.pathOf(item{path: dir}), err); err != nil {
		return err
	}
	for _, entry := range entries {
		it := item{path: path.Join(dir, entry.Name())}
		info, err := entry.Info()
		if err == nil {
			it = localItem(it.path, info)
		}
		if it.kind == tree.Symlink {
			it.target, err = os.Readlink(l.pathOf(it))
		}
		if err != nil {
			if err := t.tolerate(l.pathOf(it), err); err != nil {
				return err
			}
			continue
		}
		if !t.admit(&it, l.pathOf(it)) {
			continue
		}
		l.dirs[i].entries = append(l.dirs[i].entries, it)
		if it.kind == tree.Dir {
			l.dirs, l.listed[it.path] = append(l.dirs, localDir{path: it.path}), info
		}
	}
	return nil
}

// all yields the top and each entry below it.
func (l *localTree) all(yield func(item) bool) {
	if !yield(l.top) {
		return
	}
	for _, dir := range l.dirs {
		for _, it := range dir.entries {
			if !yield(it) {
				return
			}
		}
	}
}

// open opens a file, and describes it anew: on a slow link it was listed hours ago. It follows
// no symbolic link that has taken the place of the file, or of a directory above it, since then.
func (l *localTree) open(it item) (*os.File, item, error) {
	file, err := l.openEntry(it)
	if err != nil {
		return nil, it, err
	}
	info, err := file.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = content.ErrChanged
	}
	if err != nil {
		return nil, it, errors.Join(err, file.Close())
	}
	now := localItem(it.path, info)
	now.mode &^= setID
	return file, now, nil
}

func (l *localTree) openEntry(it item) (*os.File, error) {
	const flags = os.O_RDONLY | unix.O_NONBLOCK // A pipe that has taken the file's place must not block this.
	if it.path == "." {
		return os.OpenFile(l.source, flags, 0)
	}
	parent := item{path: path.Dir(it.path)}
	dir, err := os.OpenFile(l.pathOf(parent), unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	if info, err := dir.Stat(); err != nil || !os.SameFile(info, l.listed[parent.path]) {
		return nil, cmp.Or(err, content.ErrChanged)
	}
	fd, err := unix.Openat(int(dir.Fd()), path.Base(it.path), flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	switch {
	case errors.Is(err, unix.ELOOP):
		return nil, content.ErrChanged
	case err != nil:
		return nil, err
	}
	return os.NewFile(uintptr(fd), l.pathOf(it)), nil
}

// checkUnchanged is for a file that has been read. Its bytes are one version only if it is still as it describes it.
func checkUnchanged(file *os.File, it item) error {
	info, err := file.Stat()
	if err != nil {
		return err
	}
	beyond, _ := file.ReadAt(make([]byte, 1), it.size) // Some file systems do not know their files' sizes.
	if beyond > 0 || info.Size() != it.size || info.ModTime().UnixNano() != it.mtime {
		return content.ErrChanged
	}
	return nil
}

// pathOf returns where an entry is on this machine.
func (l *localTree) pathOf(it item) string {
	if it.path == "." {
		return l.source
	}
	return strings.TrimSuffix(l.source, "/") + "/" + it.path
}

func localItem(name string, info os.FileInfo) item {
	it := item{path: name, kind: kindOf(info.Mode()), mode: modeOf(info), mtime: info.ModTime().UnixNano()}
	if it.kind == tree.File {
		it.size = info.Size()
	}
	return it
}

// explainRead says what it means that a file has ended early.
func explainRead(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return content.ErrChanged
	}
	return err
}
