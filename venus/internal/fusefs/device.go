package fusefs

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/venus/internal/journal"
)

const (
	devicePath = "/dev/fuse"
	subtype    = "coda"

	ioctlOpenBacking  = 0x4010e501
	ioctlCloseBacking = 0x4004e502
)

// device is the descriptor of a FUSE connection.
type device int

// checkDevice says why nothing can be mounted on this machine, if that is so.
func checkDevice() error {
	file, err := os.OpenFile(devicePath, os.O_RDWR, 0)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return fmt.Errorf("%s is missing: load the fuse kernel module, or give the container that device", devicePath)
	case err != nil:
		return fmt.Errorf("cannot use FUSE: %w", err)
	}
	return file.Close()
}

// attach mounts a new connection at dir. The kernel checks modes and owners, as
// on a local disk, and honours neither set-ID bits nor devices.
func attach(volume, dir string) (device, error) {
	options := fmt.Sprintf("default_permissions,max_read=%d", journal.MaxPayload)
	if os.Geteuid() != 0 {
		return attachAsUser(dir, fmt.Sprintf("%s,nosuid,nodev,noatime,subtype=%s,fsname=%s", options, subtype, volume))
	}
	fd, err := unix.Open(devicePath, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	options += fmt.Sprintf(",allow_other,fd=%d,rootmode=%o,user_id=0,group_id=%d", fd, unix.S_IFDIR, os.Getegid())
	if err := unix.Mount(volume, dir, "fuse."+subtype, unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOATIME, options); err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return device(fd), nil
}

func attachAsUser(dir, options string) (device, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(pair[0])
	theirs := os.NewFile(uintptr(pair[1]), "fusermount's socket")
	if err := errors.Join(runHelper(theirs, "-o", options, "--", dir), theirs.Close()); err != nil {
		return 0, err
	}
	rights := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), rights, unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return 0, err
	}
	if controls, _ := unix.ParseSocketControlMessage(rights[:n]); len(controls) == 1 {
		if fds, _ := unix.ParseUnixRights(&controls[0]); len(fds) == 1 {
			return device(fds[0]), nil
		}
	}
	return 0, errors.New("fusermount has not passed the connection on")
}

// runHelper runs the program that mounts and unmounts for users other than root.
// It sends a new connection to socket, which may otherwise be nil.
func runHelper(socket *os.File, args ...string) error {
	for _, name := range [...]string{"fusermount3", "fusermount"} {
		path, err := exec.LookPath(name)
		if err != nil {
			continue
		}
		cmd := exec.Command(path, args...)
		cmd.Env, cmd.ExtraFiles = []string{"_FUSE_COMMFD=3"}, []*os.File{socket}
		if output, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%w: %s", err, bytes.TrimSpace(output))
		}
		return nil
	}
	return errors.New("without root it needs fusermount3: install the fuse3 package")
}

// detach takes a mount out of the tree, busy or not. Root also ends its connection.
func detach(dir string) error {
	if os.Geteuid() == 0 {
		return unix.Unmount(dir, unix.MNT_DETACH|unix.MNT_FORCE)
	}
	return runHelper(nil, "-u", "-z", "--", dir)
}

func bytesOf[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}

// decode returns the struct at the start of a request.
func decode[T any](request []byte) (value T) {
	copy(bytesOf(&value), request)
	return value
}

// encode returns a reply, or with no call a notification.
func encode(call uint64, status int32, body ...[]byte) []byte {
	header, rest := fuse.OutHeader{Unique: call, Status: status}, bytes.Join(body, nil)
	header.Length = uint32(len(bytesOf(&header)) + len(rest))
	return append(bytesOf(&header), rest...)
}

// read takes a request. It waits for one until newReader has been given the device.
func (d device) read(into []byte) (int, error) {
	for {
		// ENOENT says that the request was withdrawn.
		if n, err := unix.Read(int(d), into); !errors.Is(err, unix.EINTR) && !errors.Is(err, unix.ENOENT) {
			return n, err
		}
	}
}

// awaits reports whether the kernel is waiting for the reply to a request that
// has been read. If its program has had a signal, the kernel says so again.
//
// An interrupt has the number of its request plus one, and to put one off is
// refused with ENOENT only if that request is over.
func (d device) awaits(call uint64) bool {
	_, err := unix.Write(int(d), encode(call|1, -int32(unix.EAGAIN)))
	return err == nil || errors.Is(err, unix.EINVAL)
}

// openBacking lets the kernel read and write a file by itself, under the number
// that it returns. That lasts as long as the connection, or until closeBacking.
func (d device) openBacking(descriptor int) (int32, error) {
	id, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(d), ioctlOpenBacking, uintptr(unsafe.Pointer(&fuse.BackingMap{Fd: int32(descriptor)})))
	if errno != 0 {
		return 0, errno
	}
	return int32(id), nil
}

func (d device) closeBacking(id int32) {
	_ = unix.IoctlSetPointerInt(int(d), ioctlCloseBacking, int(id)) // fails only once unmounted
}
