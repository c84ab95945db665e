package fusefs

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/locker"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

const (
	device  = "/dev/fuse"
	subtype = "coda"
)

// Config says how to mount a volume.
type Config struct {
	// Dir is absolute and has no symlinks.
	Dir string
	// Location is what the mount tells commands that look for its Venus.
	Location control.Location
	// Passthrough is used if the kernel has it and the process may.
	Passthrough bool
	Locker      *locker.Locker
	Logger      *slog.Logger
}

// Mount is a mounted volume.
type Mount struct {
	fs     *fileSystem
	cancel context.CancelFunc
	ended  chan struct{}
}

// checkDevice says why nothing can be mounted on this machine, if that is so.
func checkDevice() error {
	file, err := os.OpenFile(device, os.O_RDWR, 0)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return fmt.Errorf("%s is missing: load the fuse kernel module, or give the container that device", device)
	case err != nil:
		return fmt.Errorf("cannot use FUSE: %w", err)
	}
	return file.Close()
}

// Prepare makes dir fit to mount on: it creates it, and clears the mounts that
// a dead Venus has left. It returns dir as Config wants it.
func Prepare(dir string) (string, error) {
	if err := checkDevice(); err != nil {
		return "", err
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	// Unlike stat, statfs is never answered from the kernel's cache.
	for errors.Is(unix.Statfs(dir, new(unix.Statfs_t)), unix.ENOTCONN) {
		if err := detach(dir, 0); err != nil {
			return "", fmt.Errorf("cannot clear the dead mount at %q: %w", dir, err)
		}
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	if dir, err = filepath.EvalSymlinks(dir); err != nil {
		return "", err
	}
	if others, err := mountinfo.GetMounts(mountinfo.SingleEntryFilter(dir)); err == nil && len(others) > 0 && others[0].FSType == "fuse."+subtype {
		return "", fmt.Errorf("volume %q is mounted at %q already", others[0].Source, dir)
	}
	return dir, nil
}

// Serve mounts v, and returns once programs can use it.
func Serve(v *volume.Volume, config Config) (*Mount, error) {
	ctx, cancel := context.WithCancel(context.Background())
	fs := &fileSystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), volume: v, config: config, ctx: ctx, hasLocks: v.Settings().Locks == protocol.ClusterLocks,
		backings: map[volume.Node]*backing{}, pages: map[volume.Node]uint64{},
	}
	server, err := fs.connect()
	if err != nil {
		cancel()
		return nil, fmt.Errorf("cannot mount at %q: %w", config.Dir, err)
	}
	fs.passthrough = config.Passthrough && os.Geteuid() == 0 && server.KernelSettings().Flags64()&fuse.CAP_PASSTHROUGH != 0
	v.Attach(&fs.notifier)

	m := &Mount{fs: fs, cancel: cancel, ended: make(chan struct{})}
	go func() {
		defer close(m.ended)
		var notifying sync.WaitGroup
		notifying.Go(func() { fs.notifier.run(ctx, server) })
		server.Serve()
		cancel()
		notifying.Wait()
		fs.unlockAll(fs.begin(nil, &fuse.InHeader{}), func(locker.Lock) bool { return true })
		if err := v.Detach(); err != nil {
			config.Logger.Error("cannot close a volume's files", "error", err)
		}
	}()
	if err := server.WaitMount(); err != nil {
		return nil, errors.Join(err, m.Unmount())
	}
	return m, nil
}

func (fs *fileSystem) connect() (*fuse.Server, error) {
	privileged := os.Geteuid() == 0
	if !privileged {
		if _, err := helper(); err != nil {
			return nil, err
		}
	}
	return fuse.NewServer(fs, fs.config.Dir, &fuse.MountOptions{
		Name: subtype, FsName: fs.config.Location.Volume,
		// The kernel checks modes and owners, as on a local disk.
		Options:           []string{"default_permissions"},
		AllowOther:        privileged,
		DirectMountStrict: privileged,
		DirectMountFlags:  unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOATIME,

		MaxBackground: 128, MaxWrite: 1 << 20, MaxStackDepth: 1,
		EnableSymlinkCaching: true, EnableLocks: fs.hasLocks,
		// The page cache is dropped when a file's size changes, but not for a new time.
		DisabledCapabilities: fuse.CAP_AUTO_INVAL_DATA,
		ExtraCapabilities:    fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_DIRECT_IO_ALLOW_MMAP,
		Logger:               slog.NewLogLogger(fs.config.Logger.Handler(), slog.LevelDebug),
	})
}

// helper finds the program that mounts and unmounts for users other than root.
func helper() (string, error) {
	for _, name := range [...]string{"fusermount3", "fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("without root it needs fusermount3: install the fuse3 package")
}

// detach takes a mount out of the tree, busy or not.
func detach(dir string, flags int) error {
	if os.Geteuid() == 0 {
		return unix.Unmount(dir, unix.MNT_DETACH|flags)
	}
	path, err := helper()
	if err != nil {
		return err
	}
	if output, err := exec.Command(path, "-u", "-z", "--", dir).CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, output)
	}
	return nil
}

// Ended is closed once the volume is unmounted, by whoever.
func (m *Mount) Ended() <-chan struct{} { return m.ended }

// HasPassthrough reports whether the kernel reads and writes containers by itself.
func (m *Mount) HasPassthrough() bool {
	m.fs.mu.Lock()
	defer m.fs.mu.Unlock()
	return m.fs.passthrough
}

// Unmount unmounts the volume. Programs that still use it get errors from then on.
func (m *Mount) Unmount() error {
	select {
	case <-m.ended:
		return nil
	default:
	}
	m.cancel()
	dir := m.fs.config.Dir
	// Without passthrough, writes through mappings may still be in the page cache.
	if fd, err := unix.Open(dir, unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
		_, _ = unix.Syncfs(fd), unix.Close(fd)
	}
	if err := detach(dir, unix.MNT_FORCE); err != nil {
		return fmt.Errorf("cannot unmount %q: %w", dir, err)
	}
	<-m.ended
	return nil
}
