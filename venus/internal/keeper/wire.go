package keeper

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/sys/unix"
)

const (
	network = "unixpacket"
	// maxMessage is within what any socket can send at once.
	maxMessage = 64 << 10
	maxFiles   = 4
)

// verb is what a message says. Each call has a connection of its own.
type verb string

const (
	// list is answered with the next Name after the given one, and its files.
	list verb = "list"
	// hold replaces the files of a Name, and drop closes them.
	hold verb = "hold"
	drop verb = "drop"
	// write writes each of Writes to the file, and is answered with Errnos.
	write verb = "write"
	// join is the call of a Venus that serves its mounts, and it stays open. It is
	// answered with welcome unless the keeper is stopping, and with leaving once it is.
	join    verb = "join"
	welcome verb = "welcome"
	leaving verb = "leaving"
	// dismiss answers leaving: this Venus will stay until there is another keeper.
	dismiss verb = "dismiss"
)

type message struct {
	Verb   verb     `cbor:"1,keyasint,omitzero"`
	Error  string   `cbor:"2,keyasint,omitzero"`
	Name   string   `cbor:"3,keyasint,omitzero"`
	Writes [][]byte `cbor:"4,keyasint,omitempty"`
	Errnos []uint32 `cbor:"5,keyasint,omitempty"`

	files Files
}

// Files are the descriptors of one mount. The first is its FUSE connection.
// They are not os.Files, which would change the flags that all holders share.
type Files []int

// Close closes the descriptors.
func (files Files) Close() {
	for _, fd := range files {
		_ = unix.Close(fd) // none has anything to flush
	}
}

// isAlive reports whether the kernel still has the connection.
func (files Files) isAlive() bool {
	probe := []unix.PollFd{{Fd: int32(files[0])}}
	_, _ = unix.Poll(probe, 0) // a failure leaves it alive
	return probe[0].Revents&unix.POLLERR == 0
}

func send(conn *net.UnixConn, m message) error {
	data, err := cbor.Marshal(m)
	if err != nil {
		return err
	}
	var rights []byte
	if len(m.files) > 0 {
		rights = unix.UnixRights(m.files...)
	}
	_, _, err = conn.WriteMsgUnix(data, rights, nil)
	return err
}

// receive returns the next message, whose files the caller must close.
func receive(conn *net.UnixConn) (m message, err error) {
	data, rights := make([]byte, maxMessage), make([]byte, unix.CmsgSpace(4*maxFiles))
	n, rightsLength, flags, _, err := conn.ReadMsgUnix(data, rights)
	if err != nil {
		return m, err
	}
	controls, err := unix.ParseSocketControlMessage(rights[:rightsLength])
	if err == nil && len(controls) > 0 {
		m.files, err = unix.ParseUnixRights(&controls[0])
	}
	switch {
	case err != nil:
	case n == 0:
		err = io.EOF
	case flags&(unix.MSG_TRUNC|unix.MSG_CTRUNC) != 0:
		err = errors.New("a message is too large, or this process has too many open files")
	default:
		err = cbor.Unmarshal(data[:n], &m)
	}
	if err != nil {
		m.files.Close()
		return message{}, err
	}
	return m, nil
}

// checkPeer refuses another user: a mount's descriptors give all its files away.
func checkPeer(conn *net.UnixConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var (
		peer   *unix.Ucred
		failed error
	)
	err = raw.Control(func(fd uintptr) { peer, failed = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err = errors.Join(err, failed); err == nil && int(peer.Uid) != os.Geteuid() {
		err = fmt.Errorf("the other end belongs to user %d, and this one to user %d", peer.Uid, os.Geteuid())
	}
	return err
}

// writeEach writes each of writes to fd, and returns how that went.
func writeEach(fd int, writes [][]byte) []uint32 {
	errnos := make([]uint32, len(writes))
	for i, data := range writes {
		_, err := unix.Write(fd, data)
		errno, _ := errors.AsType[syscall.Errno](err)
		errnos[i] = uint32(errno)
	}
	return errnos
}
