package scenario

import (
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

var (
	firstSeed = flag.Uint64("calls.seed", 1, "the first seed of the differential test")
	seeds     = flag.Uint64("calls.seeds", 4, "how many seeds it takes")
)

const callsPerSeed = 600

// The same random system calls go to a mount and to a local directory. Each must
// give the same result, and both trees, and a second node's, must end the same.
func TestSystemCallsActAsOnALocalDisk(t *testing.T) {
	var disk unix.Statfs_t
	if rig.Check(t, unix.Statfs(os.TempDir(), &disk)); disk.Type != unix.EXT4_SUPER_MAGIC {
		t.Skip("this test compares with ext4, and the temporary directory is on something else")
	}
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t).Nodes(2, nil, flags...)
		a, b, failed := nodes[0], nodes[1], 0
		for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
			dir := fmt.Sprint(seed)
			a.Mkdir(dir)
			if seed%2 == 0 {
				a.Disconnect()
			}
			local := t.TempDir()
			failed += compareCalls(t, seed, local, a.Path(dir))
			a.Reconnect()
			a.Sync()
			b.Sync()
			for _, n := range nodes {
				if diff := cmp.Diff(inventory(t, local), inventory(t, n.Path(dir))); diff != "" {
					t.Fatalf("seed %d: the local tree (-) and that of node %s (+) differ:\n%s", seed, n.Name, diff)
				}
			}
		}
		wantConflicts(t, b)
		// A test in which all fails would compare little.
		if all := int(*seeds) * callsPerSeed; failed > all*3/4 {
			t.Errorf("%d of %d calls failed", failed, all)
		}
	})
}

// compareCalls returns how many of the calls have failed, on both sides alike.
func compareCalls(t *testing.T, seed uint64, localDir, mountedDir string) (failed int) {
	t.Helper()
	local, mounted := newCaller(t, seed, localDir), newCaller(t, seed, mountedDir)
	defer local.closeAll()
	defer mounted.closeAll()
	var history []string
	for range callsPerSeed {
		wanted, got := local.call(), mounted.call()
		if history = append(history, wanted); got != wanted {
			t.Fatalf("seed %d: after\n%s\nthe mount gives instead\n%s", seed, strings.Join(history, "\n"), got)
		}
	}
	return len(slices.DeleteFunc(history, func(line string) bool { return strings.HasSuffix(line, "<nil>") }))
}

// describeStat leaves out what may differ between file systems.
func describeStat(stat unix.Stat_t) string {
	if stat.Mode&unix.S_IFMT == unix.S_IFDIR {
		stat.Size = 0
	}
	if stat.Mtim.Sec > setTimesBelow {
		stat.Mtim = unix.Timespec{}
	}
	return fmt.Sprintf("mode %o, links %d, owner %d:%d, size %d, mtime %d", stat.Mode, stat.Nlink, stat.Uid, stat.Gid, stat.Size, stat.Mtim.Nano())
}

// setTimesBelow tells the times that a call has set from those of the clock.
const setTimesBelow = 1_000_000_000

func listXattrs(path string) (all []string, err error) {
	buffer := make([]byte, 1000)
	n, err := unix.Llistxattr(path, buffer)
	for name := range strings.SplitSeq(string(buffer[:max(n, 0)]), "\x00") {
		if n, err := unix.Lgetxattr(path, name, buffer); err == nil && strings.HasPrefix(name, "user.") {
			all = append(all, fmt.Sprintf("%s=%q", name, buffer[:n]))
		}
	}
	slices.Sort(all)
	return all, err
}

func digest(data []byte) string { return fmt.Sprintf("%d bytes %.6x", len(data), sha256.Sum256(data)) }

// inventory describes all that is below root, and which names are of one file.
func inventory(t *testing.T, root string) map[string]string {
	t.Helper()
	all, firstNames := map[string]string{}, map[uint64]string{}
	rig.Check(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == root {
			return err
		}
		var (
			stat unix.Stat_t
			data []byte
		)
		xattrs, err := listXattrs(path)
		if err = errors.Join(err, unix.Lstat(path, &stat)); err == nil && entry.Type().IsRegular() {
			data, err = os.ReadFile(path)
		}
		target, _ := os.Readlink(path)
		name := path[len(root):]
		if firstNames[stat.Ino] == "" {
			firstNames[stat.Ino] = name
		}
		all[name] = fmt.Sprintln(describeStat(stat), digest(data), target, xattrs, "same as", firstNames[stat.Ino])
		return err
	}))
	return all
}

// caller makes random system calls below a directory.
type caller struct {
	*rand.Rand
	dir  string
	root int
	// files are open, or -1.
	files [4]int
	// said collects the arguments of a call.
	said []any
}

func newCaller(t *testing.T, seed uint64, dir string) *caller {
	t.Helper()
	root, err := unix.Open(dir, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	rig.Check(t, err)
	return &caller{Rand: rand.New(rand.NewPCG(seed, 0)), dir: dir, root: root, files: [...]int{-1, -1, -1, -1}}
}

func (c *caller) closeAll() {
	for _, fd := range append(c.files[:], c.root) {
		_ = unix.Close(fd) // it may be -1
	}
}

func oneOf[T any](c *caller, choices ...T) T {
	choice := choices[c.IntN(len(choices))]
	c.said = append(c.said, choice)
	return choice
}

func (c *caller) name() string {
	var names []string
	for range 1 + c.IntN(5)/3 {
		names = append(names, []string{"a", "b", "c", "d", "\xff"}[c.IntN(5)])
	}
	return oneOf(c, path.Join(names...))
}

func (c *caller) path() string { return filepath.Join(c.dir, c.name()) }
func (c *caller) file() int    { return c.files[oneOf(c, 0, 1, 2, 3)] }

// offset is near the edges of pages and chunks.
func (c *caller) offset() int64 {
	return oneOf(c, []int64{0, 0, 1, 100, 4095, 4096, 10_000, 70_000, 300_000}[c.IntN(9)]+c.Int64N(2))
}

func (c *caller) data() []byte { return []byte(rig.Noise(c.Uint64(), int(c.offset()))) }

// mode keeps the owner's rights, without which other users than root could not take the inventory.
func (c *caller) mode() uint32 {
	return 0o700 | oneOf[uint32](c, 0, 0o44, 0o55, 0o1077, 0o2055, 0o4055)
}

// call makes one call, and returns it with its results.
func (c *caller) call() string {
	call := calls[c.IntN(len(calls))]
	c.said = nil
	result, err := call.make(c)
	if errno, isErrno := errors.AsType[syscall.Errno](err); isErrno {
		result, err = nil, errno
	}
	return fmt.Sprintf("%s %#v: %v %v", call.name, c.said, result, err)
}

func (c *caller) open() (any, error) {
	slot := oneOf(c, 0, 1, 2, 3)
	flags := oneOf(c, unix.O_RDONLY, unix.O_WRONLY, unix.O_RDWR, unix.O_RDWR, unix.O_RDWR) | oneOf(c, 0, unix.O_CREAT, unix.O_CREAT, unix.O_CREAT, unix.O_CREAT|unix.O_EXCL) |
		oneOf(c, 0, 0, 0, unix.O_TRUNC, unix.O_APPEND, unix.O_NOFOLLOW, unix.O_DSYNC)
	name, mode := c.name(), c.mode()
	// What a pipe does is the kernel's affair, and offsets in a directory are each file system's own.
	var stat unix.Stat_t
	if unix.Fstatat(c.root, name, &stat, 0) == nil && stat.Mode&unix.S_IFMT == unix.S_IFIFO {
		return "a FIFO", nil
	}
	fd, err := unix.Openat(c.root, name, flags|unix.O_CLOEXEC, mode)
	if err == nil && stat.Mode&unix.S_IFMT != unix.S_IFDIR {
		fd, c.files[slot] = c.files[slot], fd
	}
	_ = unix.Close(fd) // it may be -1
	return nil, err
}

func (c *caller) read(read func(fd int, p []byte) (int, error)) (any, error) {
	buffer := make([]byte, c.offset())
	n, err := read(c.file(), buffer)
	return digest(buffer[:max(n, 0)]), err
}

func (c *caller) useMapping() (any, error) {
	fd, offset, data := c.file(), c.offset(), c.data()
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil || stat.Size == 0 {
		return nil, err
	}
	memory, err := unix.Mmap(fd, 0, int(stat.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	before := digest(memory)
	copy(memory[min(offset, stat.Size):], data)
	// The kernel dates such a write whenever it notices.
	return before, errors.Join(unix.Munmap(memory), unix.Futimes(fd, nil))
}

var calls = []struct {
	name string
	make func(c *caller) (any, error)
}{
	{"open", (*caller).open}, {"open", (*caller).open}, {"open", (*caller).open}, {"open", (*caller).open},
	{"mmap", (*caller).useMapping},
	{"close", func(c *caller) (any, error) {
		slot := oneOf(c, 0, 1, 2, 3)
		defer func() { c.files[slot] = -1 }()
		return nil, unix.Close(c.files[slot])
	}},
	{"write", func(c *caller) (any, error) { return unix.Write(c.file(), c.data()) }},
	{"write", func(c *caller) (any, error) { return unix.Write(c.file(), c.data()) }},
	{"pwrite", func(c *caller) (any, error) { return unix.Pwrite(c.file(), c.data(), c.offset()) }},
	{"read", func(c *caller) (any, error) { return c.read(unix.Read) }},
	{"pread", func(c *caller) (any, error) {
		return c.read(func(fd int, p []byte) (int, error) { return unix.Pread(fd, p, c.offset()) })
	}},
	{"lseek", func(c *caller) (any, error) {
		return unix.Seek(c.file(), c.offset(), oneOf(c, unix.SEEK_SET, unix.SEEK_CUR, unix.SEEK_END))
	}},
	{"ftruncate", func(c *caller) (any, error) { return nil, unix.Ftruncate(c.file(), c.offset()) }},
	{"truncate", func(c *caller) (any, error) { return nil, unix.Truncate(c.path(), c.offset()) }},
	{"fallocate", func(c *caller) (any, error) {
		mode := oneOf[uint32](c, 0, unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_ZERO_RANGE)
		fd := c.file()
		// Whether this dates a file differs between kernels.
		return nil, errors.Join(unix.Fallocate(fd, mode, c.offset(), c.offset()), unix.Futimes(fd, nil))
	}},
	{"copy_file_range", func(c *caller) (any, error) {
		return unix.CopyFileRange(c.file(), new(c.offset()), c.file(), new(c.offset()), int(c.offset()), 0)
	}},
	{"fsync", func(c *caller) (any, error) { return nil, unix.Fsync(c.file()) }},
	{"fstat", func(c *caller) (any, error) {
		var stat unix.Stat_t
		err := unix.Fstat(c.file(), &stat)
		return describeStat(stat), err
	}},
	{"stat", func(c *caller) (any, error) {
		var stat unix.Stat_t
		err := unix.Fstatat(c.root, c.name(), &stat, oneOf(c, 0, unix.AT_SYMLINK_NOFOLLOW))
		return describeStat(stat), err
	}},
	{"mkdir", func(c *caller) (any, error) { return nil, unix.Mkdir(c.path(), c.mode()) }},
	{"mknod", func(c *caller) (any, error) {
		return nil, unix.Mknod(c.path(), oneOf[uint32](c, unix.S_IFREG, unix.S_IFREG, unix.S_IFIFO, unix.S_IFSOCK)|c.mode(), 0)
	}},
	{"rmdir", func(c *caller) (any, error) { return nil, unix.Rmdir(c.path()) }},
	{"unlink", func(c *caller) (any, error) { return nil, unix.Unlink(c.path()) }},
	{"unlink", func(c *caller) (any, error) { return nil, unix.Unlink(c.path()) }},
	{"link", func(c *caller) (any, error) { return nil, unix.Link(c.path(), c.path()) }},
	{"symlink", func(c *caller) (any, error) { return nil, unix.Symlink(c.name(), c.path()) }},
	{"readlink", func(c *caller) (any, error) { return os.Readlink(c.path()) }},
	{"rename", func(c *caller) (any, error) { return nil, unix.Rename(c.path(), c.path()) }},
	{"renameat2", func(c *caller) (any, error) {
		return nil, unix.Renameat2(c.root, c.name(), c.root, c.name(), oneOf[uint](c, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE))
	}},
	{"readdir", func(c *caller) (any, error) {
		entries, err := os.ReadDir(filepath.Dir(c.path()))
		return fmt.Sprintf("%q", entries), err
	}},
	{"chmod", func(c *caller) (any, error) { return nil, unix.Chmod(c.path(), c.mode()) }},
	{"fchmod", func(c *caller) (any, error) { return nil, unix.Fchmod(c.file(), c.mode()) }},
	{"lchown", func(c *caller) (any, error) {
		return nil, unix.Lchown(c.path(), oneOf(c, -1, 0, 5), oneOf(c, -1, 0, 6))
	}},
	{"utimensat", func(c *caller) (any, error) {
		times := []unix.Timespec{{Nsec: unix.UTIME_OMIT}, oneOf(c, unix.NsecToTimespec(c.Int64N(setTimesBelow*1e9)))}
		return nil, unix.UtimesNanoAt(c.root, c.name(), times, oneOf(c, 0, unix.AT_SYMLINK_NOFOLLOW))
	}},
	{"setxattr", func(c *caller) (any, error) {
		return nil, unix.Lsetxattr(c.path(), oneOf(c, "user.a", "user.b"), []byte(oneOf(c, "", "\x00\xff")), oneOf(c, 0, unix.XATTR_CREATE, unix.XATTR_REPLACE))
	}},
	{"removexattr", func(c *caller) (any, error) { return nil, unix.Lremovexattr(c.path(), oneOf(c, "user.a", "user.b")) }},
	{"listxattr", func(c *caller) (any, error) { return listXattrs(c.path()) }},
}
