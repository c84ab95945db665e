package files

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Download copies files and trees of a volume to the local path target, as cp -R -H -p does. It
// fetches only the chunks that the file of the same name lacks, and those that an earlier call
// has not left, so the same call goes on after a failure. report may be nil, and must be quick.
//
// A file gets its name once it is whole and on the disk. So does a tree that is to have the name
// target. Nothing is written through a symbolic link below target.
func Download(ctx context.Context, v *transfer.Volume, sources []string, target string, report func(transfer.Progress)) (transfer.Progress, error) {
	t := &tally{report: report}
	return t.result(download(ctx, v, sources, target, t))
}

func download(ctx context.Context, v *transfer.Volume, sources []string, target string, t *tally) error {
	var targetKind tree.Kind
	if info, err := os.Stat(target); err == nil {
		targetKind = kindOf(info.Mode())
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	downloads, taken := make([]*downloader, len(sources)), origins{}
	for i, source := range sources {
		top, err := Stat(ctx, v, source)
		if err != nil {
			return err
		}
		d := &downloader{tally: t, volume: v, source: path.Join("/", source)}
		if d.placement, err = place(source, top.Kind, len(sources), target, targetKind); err != nil {
			return err
		}
		if d.dir, d.name = target, path.Base(source); d.placement == asTarget {
			d.dir, d.name = splitTarget(target)
		}
		if err := d.plan(ctx, top); err != nil {
			return err
		}
		if len(sources) > 1 {
			if err := taken.add(source, d.placement, slices.Values(d.items)); err != nil {
				return err
			}
		}
		downloads[i] = d
	}
	for _, d := range downloads {
		if err := d.run(ctx); err != nil {
			return err
		}
	}
	return nil
}

// downloader copies one source.
type downloader struct {
	*tally
	volume *transfer.Volume
	source string
	// items are the source and all below it, each after its directory.
	items []item

	// The source gets name in the local directory dir, unless it is merged into that.
	placement placement
	dir, name string
}

func (d *downloader) plan(ctx context.Context, top tree.Object) error {
	if top.ID == tree.Root {
		top.Mode &^= 0o022 // It is open to all only so that any pod can start a tree.
	}
	if top.Kind != tree.Dir && top.Kind != tree.File {
		return d.tolerate(d.source, errors.New("it is a device, pipe or socket"))
	}
	d.add(".", top)
	if top.Kind != tree.Dir {
		return nil
	}
	leftOut := map[string]bool{}
	return Walk(ctx, d.volume, top.ID, func(dir string, entries []transfer.Entry) error {
		for _, entry := range entries {
			if err := tree.CheckName(entry.Name); err != nil {
				return fmt.Errorf("Vice has sent the name %.300q: %w", entry.Name, err) //nolint:staticcheck // Vice is a name
			}
			if name := path.Join(dir, entry.Name); leftOut[dir] || !d.add(name, entry.Object) {
				leftOut[name] = true
			}
		}
		return nil
	})
}

func (d *downloader) add(name string, o tree.Object) bool {
	it := item{path: name, kind: o.Kind, mode: o.Mode, mtime: o.Mtime, size: o.Content.Size, target: o.Target, content: o.Content}
	isAdmitted := d.admit(&it, d.sourceOf(it))
	if isAdmitted {
		d.items = append(d.items, it)
	}
	return isAdmitted
}

// sourceOf returns an entry's path in the volume, for the notes.
func (d *downloader) sourceOf(it item) string { return path.Join(d.source, it.path) }

func (d *downloader) run(ctx context.Context) error {
	if len(d.items) == 0 {
		return nil
	}
	root, err := os.OpenRoot(d.dir)
	if err != nil {
		return err
	}
	defer root.Close()
	switch {
	case d.placement == mergedIntoTarget:
		return d.copyTo(ctx, root, ".", d.items[1:])
	case d.placement == insideTarget || d.items[0].kind != tree.Dir:
		return d.copyTo(ctx, root, d.name, d.items)
	}
	// If the tree had its name before it was whole, the next attempt would copy into it, and not go on with it.
	if info, err := root.Lstat(d.name); err == nil {
		return fmt.Errorf("%s: %w", printable.Name(d.name), errOtherKind(tree.Dir, kindOf(info.Mode())))
	}
	partial := partialName(d.name, d.volume.State.Name, d.source)
	if info, err := root.Lstat(partial); err == nil && !isOwn(info) {
		return fmt.Errorf("%s is in the way, and is somebody else's", path.Join(d.dir, partial))
	}
	if err := makeDir(root, partial); err != nil {
		return fmt.Errorf("cannot make a directory in %s: %w", printable.Name(strings.TrimSuffix(d.dir, "/.")), errors.Unwrap(err))
	}
	if err := d.dropStale(root, partial); err != nil {
		return err
	}
	if err := d.copyTo(ctx, root, partial, d.items); err != nil {
		return err
	}
	return root.Rename(partial, d.name)
}

// dropStale removes from a partial tree what an earlier attempt has copied, and the source no longer has.
func (d *downloader) dropStale(root *os.Root, partial string) error {
	isDir := map[string]bool{}
	for _, it := range d.items {
		name := path.Join(partial, it.path)
		if isDir[name] = it.kind == tree.Dir; it.kind == tree.File {
			isDir[partialFor(name)] = false
		}
	}
	return keepOnly(root, partial, isDir)
}

// keepOnly removes all below dir but the paths in isDir that are of their kind.
func keepOnly(root *os.Root, dir string, isDir map[string]bool) error {
	if err := makeDir(root, dir); err != nil {
		return err
	}
	file, err := root.Open(dir)
	if err != nil {
		return err
	}
	entries, err := file.ReadDir(-1)
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	for _, entry := range entries {
		name := path.Join(dir, entry.Name())
		if entry.IsDir() {
			err = keepOnly(root, name, isDir)
		}
		if wantsDir, isWanted := isDir[name]; err == nil && (!isWanted || wantsDir != entry.IsDir()) {
			err = root.Remove(name)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// copyTo copies items to below the path top in root.
func (d *downloader) copyTo(ctx context.Context, root *os.Root, top string, items []item) error {
	receiver, receiving := newReceiver(ctx, d.tally, root, d.volume.Chunks())
	dirs, err := d.makeEntries(receiving, receiver, top, items)
	// A batch's failure goes first, since it also cancels makeEntries.
	if err := cmp.Or(receiver.finish(receiving), err); err != nil {
		return err
	}
	// Each entry has changed its directory's time, and a directory's mode may shut this process out.
	for _, it := range slices.Backward(dirs) {
		if err := d.tolerate(d.sourceOf(it), setAttributes(root, path.Join(top, it.path), it)); err != nil {
			return err
		}
	}
	return nil
}

// makeEntries makes the links and the directories among items, and returns the latter. It gives receiver the files.
func (d *downloader) makeEntries(ctx context.Context, receiver *receiver, top string, items []item) (dirs []item, _ error) {
	failedDirs := map[string]bool{}
	for _, it := range items {
		if failedDirs[path.Dir(it.path)] { // whatever has its name, nothing goes through that
			failedDirs[it.path] = true
			continue
		}
		name, err := path.Join(top, it.path), ctx.Err()
		switch {
		case err != nil:
		case it.kind == tree.File:
			err = receiver.add(ctx, it, name, d.sourceOf(it))
		case it.kind == tree.Symlink:
			if err = makeLink(receiver.root, name, it); err == nil {
				d.countEntry()
			}
		default:
			if err = makeDir(receiver.root, name); err == nil {
				dirs = append(dirs, it)
				d.countEntry()
			}
			failedDirs[it.path] = err != nil
		}
		if err := d.tolerate(d.sourceOf(it), err); err != nil {
			return nil, err
		}
	}
	return dirs, nil
}

// makeDir sees to it that name is a directory, and no link to one, in which this process can write.
func makeDir(root *os.Root, name string) error {
	const ownerMayAll = 0o700
	err := root.Mkdir(name, ownerMayAll)
	if !errors.Is(err, fs.ErrExist) {
		return err
	}
	switch info, err := root.Lstat(name); {
	case err != nil:
		return err
	case !info.IsDir():
		return errOtherKind(tree.Dir, kindOf(info.Mode()))
	case modeOf(info)&ownerMayAll != ownerMayAll && isOwn(info):
		return root.Chmod(name, info.Mode()|ownerMayAll)
	}
	return nil
}

func makeLink(root *os.Root, name string, it item) error {
	if info, err := root.Lstat(name); err == nil && info.IsDir() {
		return errOtherKind(tree.Symlink, tree.Dir)
	}
	if target, err := root.Readlink(name); err != nil || target != it.target {
		partial := partialFor(name)
		_ = root.Remove(partial) // Symlink fails if one is still there.
		if err := root.Symlink(it.target, partial); err != nil {
			return err
		}
		if err := root.Rename(partial, name); err != nil {
			return err
		}
	}
	return setAttributes(root, name, it)
}

// setAttributes gives name the mode and the modification time of it. It does not follow a symbolic link.
func setAttributes(root *os.Root, name string, it item) error {
	dir, err := root.OpenFile(path.Dir(name), unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer dir.Close()
	if it.kind != tree.Symlink {
		if err := root.Chmod(name, fileMode(it.mode)); err != nil {
			return err
		}
	}
	times := []unix.Timespec{{Nsec: unix.UTIME_OMIT}, unix.NsecToTimespec(it.mtime)}
	return unix.UtimesNanoAt(int(dir.Fd()), path.Base(name), times, unix.AT_SYMLINK_NOFOLLOW)
}

// fileMode returns a mode as package fs has it.
func fileMode(mode uint32) fs.FileMode {
	converted := fs.FileMode(mode) & fs.ModePerm
	for bit, flag := range map[uint32]fs.FileMode{unix.S_ISUID: fs.ModeSetuid, unix.S_ISGID: fs.ModeSetgid, unix.S_ISVTX: fs.ModeSticky} {
		if mode&bit != 0 {
			converted |= flag
		}
	}
	return converted
}
