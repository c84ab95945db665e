package files

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"path"
	"strings"
	"sync"
	"syscall"

	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// ErrIncomplete ends a copy that has gone on past entries which it could not copy. Its notes name them.
var ErrIncomplete = errors.New("not everything was copied")

// partialPrefix starts the name under which a copy makes a file or a new tree, until it is whole.
const partialPrefix = ".coda-partial-"

// setID are the bits that run a file as its owner or its group.
const setID = syscall.S_ISUID | syscall.S_ISGID

// partialName is the same for each attempt at a copy, so that the next one goes on where the last stopped.
func partialName(words ...string) string { return partialPrefix + tree.ID{}.Derive(words...).String() }

// item is an entry to copy, in either direction.
type item struct {
	// path is from the top of the copy, which is ".".
	path  string
	kind  tree.Kind
	mode  uint32
	mtime int64
	size  int64
	// target is a symbolic link's.
	target string
	// content is known for a file in a volume, and for a local one that has been read.
	content content.Ref
}

// placement is where a source goes, by the rules of cp -R.
type placement int

const (
	// insideTarget gives the source its own name in the target, which is a directory.
	insideTarget placement = iota
	// mergedIntoTarget puts a directory's entries in the target, whose own mode and time stay.
	mergedIntoTarget
	// asTarget gives the source the target's name.
	asTarget
)

// place returns where one of some sources goes. targetKind is 0 if there is nothing at target.
func place(source string, sourceKind tree.Kind, sources int, target string, targetKind tree.Kind) (placement, error) {
	name := printable.Name(target)
	switch {
	case targetKind == tree.Dir && sourceKind == tree.Dir && !hasOwnName(source):
		return mergedIntoTarget, nil
	case targetKind == tree.Dir:
		return insideTarget, nil
	case sources > 1:
		return 0, fmt.Errorf("%s must be a directory that exists, to take %d sources", name, sources)
	case targetKind != 0 && sourceKind == tree.Dir:
		return 0, fmt.Errorf("%s is a %s, and cannot be overwritten with a directory", name, targetKind)
	case targetKind != 0 && targetKind != tree.File:
		return 0, fmt.Errorf("%s is a %s, and cannot be overwritten with a file", name, targetKind)
	case !hasOwnName(target) || strings.HasSuffix(target, "/") && sourceKind != tree.Dir:
		return 0, fmt.Errorf("there is no directory %s", name)
	}
	return asTarget, nil
}

// origins has, for each path in a target that is to be no directory, the path that it is copied from.
type origins map[string]string

// add refuses a source that would overwrite what an earlier source of the same copy brings.
func (o origins) add(source string, where placement, items iter.Seq[item]) error {
	top := "."
	if where == insideTarget {
		top = path.Base(source)
	}
	for it := range items {
		if it.kind == tree.Dir {
			continue
		}
		from, to := path.Join(source, it.path), path.Join(top, it.path)
		if earlier, isTaken := o[to]; isTaken && earlier != from {
			return fmt.Errorf("%s would overwrite the copy of %s; give them different targets", printable.Name(from), printable.Name(earlier))
		}
		o[to] = from
	}
	return nil
}

// hasOwnName is false for a path such as DIR/. or /, which stands for what is in a directory.
func hasOwnName(name string) bool {
	base := path.Base(name)
	return base != "." && base != ".." && base != "/"
}

// splitTarget returns the directory and the name of a target that has its own name. It cleans
// nothing, because ".." after a symbolic link does not undo it.
func splitTarget(target string) (dir, name string) {
	dir, name = path.Split(strings.TrimRight(target, "/"))
	return dir + ".", name
}

// tally keeps a copy's progress. It is safe for concurrent use.
type tally struct {
	mu       sync.Mutex
	progress transfer.Progress
	failures int
	// report may be nil.
	report func(transfer.Progress)
}

func (t *tally) update(change func(*transfer.Progress)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change(&t.progress)
	if t.report != nil {
		t.report(t.progress)
	}
}

func (t *tally) note(what, name string) {
	t.update(func(p *transfer.Progress) { p.Note(what, name) })
}

func (t *tally) countEntry() { t.update(func(p *transfer.Progress) { p.Entries++ }) }

// admit adds an entry to the total, unless a copy leaves it out. It takes from a file the bits that
// would run it as its new owner. name is for the notes.
func (t *tally) admit(it *item, name string) bool {
	switch {
	case it.kind != tree.File && it.kind != tree.Dir && it.kind != tree.Symlink:
		t.note("Left out a device, pipe or socket", name)
		return false
	case strings.HasPrefix(path.Base(it.path), partialPrefix):
		t.note("Left out the remains of an unfinished copy", name)
		return false
	case it.kind == tree.File && it.mode&setID != 0:
		t.note("Cleared the set-user-ID and set-group-ID bits, since the owner is not kept", name)
		it.mode &^= setID
	}
	t.update(func(p *transfer.Progress) { p.Total += it.size })
	return true
}

// tolerate notes an error about one entry, and returns nil so that the copy goes on, as cp
// does. It returns an error that the other entries would meet too.
func (t *tally) tolerate(name string, err error) error {
	if err == nil || isFatal(err) {
		return err
	}
	if errno, isErrno := errors.AsType[syscall.Errno](err); isErrno {
		err = errno // without the path, which the note has
	}
	t.update(func(p *transfer.Progress) {
		t.failures++
		p.Note(fmt.Sprintf("Could not copy (%v)", err), name)
	})
	return nil
}

func isFatal(err error) bool {
	for _, fatal := range []error{
		context.Canceled, context.DeadlineExceeded, syscall.ENOSPC, syscall.EDQUOT, syscall.EROFS,
		protocol.ErrUnavailable, protocol.ErrNoSpace, protocol.ErrDenied, protocol.ErrNoVolume, protocol.ErrForked,
	} {
		if errors.Is(err, fatal) {
			return true
		}
	}
	return false
}

// result returns the outcome of a copy that has ended with err.
func (t *tally) result(err error) (transfer.Progress, error) {
	if err == nil && t.failures > 0 {
		err = ErrIncomplete
	}
	return t.progress, err
}

func kindOf(mode fs.FileMode) tree.Kind {
	switch mode.Type() {
	case 0:
		return tree.File
	case fs.ModeDir:
		return tree.Dir
	case fs.ModeSymlink:
		return tree.Symlink
	default:
		return tree.FIFO // or another special file, which makes no difference to a copy
	}
}

func modeOf(info os.FileInfo) uint32 {
	stat, _ := info.Sys().(*syscall.Stat_t)
	return stat.Mode & 0o7777
}

// errOtherKind says that a directory and something else have the same name. A copy removes neither.
func errOtherKind(source, existing tree.Kind) error {
	return fmt.Errorf("it is a %s, and the target has a %s of that name", source, existing)
}
