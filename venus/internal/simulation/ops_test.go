package simulation

import (
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

const noteAttribute tree.Attribute = "user.note"

// op is a system call, or the few that make one change.
type op struct {
	verb, path, to string
	// number is new in the history: a version, or what makes a mode or a note.
	number int64
}

func (o op) String() string { return fmt.Sprintf("%s %s %s #%d", o.verb, o.path, o.to, o.number) }

var (
	// Each history keeps to one mix. The narrow ones make what is rare among all verbs: deep
	// trees that several sides move, files with many names, and all the ways of saving.
	mixes = rapid.SampledFrom([][]string{
		{
			"write", "write", "write", "save", "save", "mkdir", "mkdir", "remove", "remove", "removeAll",
			"rename", "rename", "rename", "link", "symlink", "chmod", "note", "read",
		},
		{"mkdir", "mkdir", "mkdir", "rename", "rename", "rename", "rename", "remove", "removeAll", "write"},
		{"write", "write", "link", "link", "link", "rename", "rename", "remove", "remove", "save"},
		{"write", "write", "save", "backUp", "backUp", "replace", "recreate", "rename", "rename", "remove", "chmod", "link"},
	})
	// With so few names, nodes often choose the same.
	names = rapid.SampledFrom([]string{"a", "b", "c", "a-wal"})
)

// drawOp chooses something for n to do, mostly to what it has.
func drawOp(t *rapid.T, n *node) op {
	entries, _ := n.walkCached()
	dirs, paths := []string{"."}, []string{"a"}
	for _, e := range entries {
		if paths = append(paths, e.path); e.Kind == tree.Dir {
			dirs = append(dirs, e.path)
		}
	}
	existing := func() string { return rapid.SampledFrom(paths).Draw(t, "path") }
	anywhere := func() string { return path.Join(rapid.SampledFrom(dirs).Draw(t, "dir"), names.Draw(t, "name")) }
	o := op{verb: n.world.verbs.Draw(t, "verb"), number: n.world.versions.next()}
	switch o.verb {
	case "write", "save":
		if rapid.Bool().Draw(t, "existing") {
			o.path = existing()
		} else {
			o.path = anywhere()
		}
	case "mkdir", "symlink":
		o.path = anywhere()
	case "rename", "link":
		o.path, o.to = existing(), anywhere()
	default:
		o.path = existing()
	}
	return o
}

func (o op) mode() uint32 { return 0o700 | uint32(o.number%64) }

func (o op) temporary() string { return path.Join(path.Dir(o.path), "tmp") }

// steps returns the calls by which o saves a file: after renaming the old one to a backup
// that is kept (backUp) or not (replace), or after removing it (recreate). For other verbs it is nil.
func (o op) steps() []op {
	backup := o.path + "~"
	move, write := op{verb: "rename", path: o.path, to: backup}, op{verb: "write", path: o.path, number: o.number}
	return map[string][]op{
		"backUp":   {move, write},
		"replace":  {move, write, {verb: "remove", path: backup}},
		"recreate": {{verb: "remove", path: o.path}, write},
	}[o.verb]
}

// tryAll stops at the first failure.
func tryAll(steps []op, try func(op) error) error {
	for _, step := range steps {
		if err := try(step); err != nil {
			return err
		}
	}
	return nil
}

// do performs o, and reports whether that worked. Only errors that a program
// may meet are allowed.
func (n *node) do(o op) bool {
	err := n.try(o)
	n.world.t.Logf("%s: %s: %v", n.name, o, err)
	errno, _ := errors.AsType[syscall.Errno](err)
	switch errno {
	case syscall.ENOENT, syscall.EEXIST, syscall.EISDIR, syscall.ENOTDIR, syscall.ENOTEMPTY, syscall.EINVAL, syscall.EPERM, syscall.ELOOP, syscall.EBUSY:
		if _, isDiskFault := errors.AsType[*os.PathError](err); !isDiskFault {
			return false
		}
	}
	if !errors.Is(err, protocol.ErrUnavailable) {
		check(n.world.t, err)
	}
	return err == nil
}

func (n *node) try(o op) error {
	if steps := o.steps(); steps != nil {
		return tryAll(steps, n.try)
	}
	switch o.verb {
	case "write":
		return n.write(o.path, o.number)
	case "save":
		if err := n.write(o.temporary(), o.number); err != nil {
			return err
		}
		return n.rename(o.temporary(), o.path)
	case "mkdir":
		return n.make(o.path, tree.Dir, tree.Traits{Mode: 0o755})
	case "symlink":
		return n.make(o.path, tree.Symlink, tree.Traits{Mode: 0o777, Target: fmt.Sprint(o.number)})
	case "remove":
		return n.remove(o.path)
	case "removeAll":
		entries, _ := n.walk()
		for _, e := range slices.Backward(entries) {
			if strings.HasPrefix(e.path, o.path+"/") {
				if err := n.remove(e.path); err != nil {
					return err
				}
			}
		}
		return n.remove(o.path)
	case "rename":
		return n.rename(o.path, o.to)
	case "link":
		return n.link(o.path, o.to)
	}
	switch attr, err := n.resolve(o.path); {
	case err != nil:
		return err
	case attr.Kind == tree.Symlink:
		return syscall.ELOOP
	case o.verb == "chmod":
		return n.set(o.path, tree.Mode, tree.Value{Number: int64(o.mode())})
	case o.verb == "note":
		return n.set(o.path, noteAttribute, tree.Value{Bytes: fmt.Sprint(o.number), Present: true})
	case attr.Kind == tree.Dir:
		return syscall.EISDIR
	default:
		_, err := n.read(attr.Node)
		return err
	}
}

// localDir is a directory of the kernel's own, to compare with.
type localDir string

func (d localDir) write(name string, version int64) error {
	file, err := os.OpenFile(filepath.Join(string(d), name), os.O_WRONLY|os.O_CREATE|os.O_TRUNC|syscall.O_NOFOLLOW, 0o644)
	if err != nil {
		return err
	}
	_, err = file.Write(bytesOf(version))
	return errors.Join(err, file.Close())
}

func (d localDir) try(o op) error {
	if steps := o.steps(); steps != nil {
		return tryAll(steps, d.try)
	}
	at, to := filepath.Join(string(d), o.path), filepath.Join(string(d), o.to)
	switch o.verb {
	case "write":
		return d.write(o.path, o.number)
	case "save":
		if err := d.write(o.temporary(), o.number); err != nil {
			return err
		}
		return syscall.Rename(filepath.Join(string(d), o.temporary()), at)
	case "mkdir":
		return os.Mkdir(at, 0o755)
	case "symlink":
		return os.Symlink(fmt.Sprint(o.number), at)
	case "remove":
		return os.Remove(at)
	case "removeAll":
		_, err := os.Lstat(at)
		return errors.Join(err, os.RemoveAll(at))
	case "rename":
		return syscall.Rename(at, to)
	case "link":
		return os.Link(at, to)
	case "chmod":
		return syscall.Chmod(at, o.mode())
	case "note":
		return unix.Setxattr(at, string(noteAttribute), fmt.Append(nil, o.number), 0)
	default:
		_, err := os.ReadFile(at)
		return err
	}
}

func (d localDir) picture(t *rapid.T) picture {
	p := picture{}
	check(t, filepath.Walk(string(d), func(at string, info os.FileInfo, err error) error {
		if err != nil || at == string(d) {
			return err
		}
		stat, _ := info.Sys().(*syscall.Stat_t)
		kind, data := tree.Dir, ""
		if info.Mode().IsRegular() {
			var contents []byte
			contents, err = os.ReadFile(at)
			kind, data = tree.File, string(contents)
		} else if !info.IsDir() {
			kind = tree.Symlink
			data, err = os.Readlink(at)
		}
		note := make([]byte, 16)
		length, _ := unix.Lgetxattr(at, string(noteAttribute), note)
		p[at[len(d)+1:]] = line(kind, stat.Mode&0o7777, uint32(stat.Nlink), data, string(note[:max(length, 0)]))
		return err
	}))
	return p
}
