package files

import (
	"context"
	"errors"
	"io"
	"os"
	"path"
	"strings"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// localTree is one source of an upload.
type localTree struct {
	source string
	top    item
	// dirs are breadth first, from the top. A file has none.
	dirs []localDir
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
	local := &localTree{source: source, top: localItem(".", info)}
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
			l.dirs = append(l.dirs, localDir{path: it.path})
		}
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
