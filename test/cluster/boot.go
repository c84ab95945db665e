package cluster

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const (
	// booted is all that a machine prints when it is ready for use.
	booted = "booted"
	// lockFile, in a machine's directory, is locked for as long as it runs.
	lockFile = "lock"
)

// hostSysctls belong to no namespace, and kubelet insists on these values. Each
// is covered with a plain file, so that kubelet is content and the host unchanged.
var hostSysctls = map[string]string{
	"vm/overcommit_memory":      "1",
	"vm/panic_on_oom":           "0",
	"kernel/panic":              "10",
	"kernel/panic_on_oops":      "1",
	"kernel/keys/root_maxkeys":  "1000000",
	"kernel/keys/root_maxbytes": "25000000",
}

// runMachine is process 1 of the machine in dir. It returns only on failure.
//
// It locks before it reports, and the report fails if the owner has died, so no
// machine can stay up unseen by the janitor.
func runMachine(dir string) error {
	if os.Getpid() != 1 {
		return errors.New("not in namespaces of its own")
	}
	lock, err := unix.Open(filepath.Join(dir, lockFile), unix.O_CREAT|unix.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	if err := unix.FcntlFlock(uintptr(lock), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}); err != nil {
		return err
	}
	if err := mountFilesystems(dir); err != nil {
		return err
	}
	if err := unix.Sethostname([]byte(filepath.Base(dir))); err != nil {
		return err
	}
	if err := os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0); err != nil {
		return err
	}
	signal.Ignore(unix.SIGCHLD) // so the kernel reaps orphans
	if _, err := fmt.Print(booted); err != nil {
		return err
	}
	if err := errors.Join(os.Stdout.Close(), os.Stderr.Close()); err != nil {
		return err
	}
	for {
		_ = unix.Pause() // It can only say EINTR.
	}
}

func mountFilesystems(dir string) error {
	// First, so that nothing after it reaches the host.
	if err := mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE); err != nil {
		return err
	}
	if err := errors.Join(mount("proc", "/proc", "proc", 0), releaseCodaMounts(), mount("tmpfs", "/run", "tmpfs", 0)); err != nil {
		return err
	}
	for _, target := range []string{"/var/lib", "/var/log"} {
		source := filepath.Join(dir, target)
		if err := os.MkdirAll(source, 0o755); err != nil {
			return err
		}
		if err := mount(source, target, "", unix.MS_BIND); err != nil {
			return err
		}
	}
	for name, value := range hostSysctls {
		source := filepath.Join("/run", "sysctl-"+filepath.Base(name))
		if err := os.WriteFile(source, []byte(value+"\n"), 0o644); err != nil {
			return err
		}
		if err := mount(source, "/proc/sys/"+name, "", unix.MS_BIND); err != nil {
			return err
		}
	}
	// Shared within the machine, for pods that use mount propagation.
	return mount("", "/", "", unix.MS_REC|unix.MS_SHARED)
}

// releaseCodaMounts drops the machine's copies of the host's Coda mounts. A copy
// would keep its Venus waiting after the host has unmounted.
func releaseCodaMounts() error {
	mounts, err := mountinfo.GetMounts(mountinfo.FSTypeFilter("fuse.coda"))
	if err != nil {
		return err
	}
	for _, m := range slices.Backward(mounts) {
		// The host may have removed the mount point meanwhile, which serves as well.
		_ = unix.Unmount(m.Mountpoint, unix.MNT_DETACH)
	}
	return nil
}

func mount(source, target, fstype string, flags uintptr) error {
	if err := unix.Mount(source, target, fstype, flags, ""); err != nil {
		return &os.PathError{Op: "mount", Path: target, Err: err}
	}
	return nil
}
