package fusefs

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime/debug"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/journal"
	"github.com/kubecoda/kubecoda/venus/internal/keeper"
	"github.com/kubecoda/kubecoda/venus/internal/locker"
	"github.com/kubecoda/kubecoda/venus/internal/sharing"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// minMinor is the protocol of Linux 4.20, from which on device.awaits works.
const minMinor = 28

// Config says how to serve a volume.
type Config struct {
	// Location is what the mount tells commands that look for its Venus.
	Location control.Location
	// Passthrough is used if the kernel has it and the process may.
	Passthrough bool
	// EnforceACLs has the kernel of a new mount ask for each object's ACL, which several groups need.
	EnforceACLs bool
	// State is what programs are told of the link.
	State  func() control.State
	Keeper *keeper.Client
	Locker *locker.Locker
	Gate   *sharing.Gate
	Logger *slog.Logger
}

// Mount is a mounted volume.
type Mount struct {
	fs *fileSystem
	// cancelCalls ends the waits of all calls.
	cancelCalls context.CancelFunc
	serving     context.Context
	stop        context.CancelCauseFunc
	ended       chan struct{}
}

// Serve mounts v at dir, which comes from Prepare, and returns once programs can use it.
func Serve(v *volume.Volume, dir string, config Config) (*Mount, error) {
	d, err := attach(config.Location.Volume, dir)
	if err != nil {
		return nil, fmt.Errorf("cannot mount at %q: %w", dir, err)
	}
	r, j, err := greet(v, dir, d)
	if err != nil {
		return nil, fmt.Errorf("cannot mount at %q: %w", dir, errors.Join(err, detach(dir), unix.Close(int(d))))
	}
	m, greeting := newMount(v, r, j, config)
	_, err = unix.Write(int(d), greeting)
	if m.start(nil); err != nil {
		return nil, fmt.Errorf("cannot mount at %q: %w", dir, errors.Join(err, m.Unmount()))
	}
	if !config.Keeper.IsWanted() {
		refusePolls(dir)
	}
	return m, nil
}

// greet reads the kernel's first request, and starts a journal with it.
func greet(v *volume.Volume, dir string, d device) (*reader, *journal.Journal, error) {
	request := make([]byte, 8<<10)
	n, err := d.read(request)
	if err != nil {
		return nil, nil, err
	}
	token, err := v.KeepMount()
	if err != nil {
		return nil, nil, err
	}
	r, err := newReader(d)
	if err != nil {
		return nil, nil, err
	}
	j, err := journal.Create(journal.Mount{Dir: dir, Token: token, Init: request[:n], HasLocks: v.Settings().Locks != protocol.NodeLocks})
	if err != nil {
		r.close()
	}
	return r, j, err
}

// refusePolls has the kernel learn now that files cannot be polled, through a name
// that go-fuse answers for. Go asks that of each file that it opens, in a way that
// can deadlock a process which uses its own mount. One with a keeper must not do so.
func refusePolls(dir string) {
	if fd, err := unix.Open(filepath.Join(dir, ".go-fuse-epoll-hack"), unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		_ = unix.Close(fd)
	}
}

// newMount returns a mount that has yet to start, and the reply to the kernel's
// first request. go-fuse needs to see that request in every process.
func newMount(v *volume.Volume, r *reader, j *journal.Journal, config Config) (m *Mount, greeting []byte) {
	d, kernel := r.device, decode[fuse.InitIn](j.Mount.Init)
	fs := &fileSystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), volume: v, config: config, device: d, journal: j, hasLocks: j.Mount.HasLocks,
		passthrough:  config.Passthrough && os.Geteuid() == 0 && kernel.Flags64()&fuse.CAP_PASSTHROUGH != 0,
		canMapDirect: kernel.Flags64()&fuse.CAP_DIRECT_IO_ALLOW_MMAP != 0,
		paths:        map[volume.Node]*paths{}, pages: map[volume.Node]uint64{}, refused: map[volume.Node][]uint32{},
	}
	m = &Mount{fs: fs, ended: make(chan struct{})}
	fs.ctx, m.cancelCalls = context.WithCancel(context.Background())
	m.serving, m.stop = context.WithCancelCause(context.Background())
	fs.notifier.device, fs.notifier.keeper, fs.notifier.serving = d, config.Keeper, m.serving
	fs.notifier.canExpire = kernel.Flags64()&fuse.CAP_HAS_EXPIRE_ONLY != 0
	fs.server = &server{
		reader: r, journal: j, logger: config.Logger, onEnd: func() { m.stop(nil) }, slots: map[uint64]*journal.Slot{}, isOrdered: fs.isOrdered,
		protocol: fuse.NewProtocolServer(fs, &fuse.MountOptions{
			MaxBackground: 128, MaxWrite: journal.MaxPayload, MaxStackDepth: 1,
			EnableSymlinkCaching: true, EnableLocks: fs.hasLocks, EnableAcl: config.EnforceACLs,
			// The page cache is dropped when a file's size changes, but not for a new time.
			DisabledCapabilities: fuse.CAP_AUTO_INVAL_DATA,
			ExtraCapabilities:    fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_DIRECT_IO_ALLOW_MMAP,
			Logger:               slog.NewLogLogger(config.Logger.Handler(), slog.LevelDebug),
			PanicHandler: func(cause any) fuse.Status {
				config.Logger.Error("a file operation panicked", "cause", cause, "stack", string(debug.Stack()))
				return fuse.EIO
			},
		}),
	}
	greeting = make([]byte, 1<<10)
	n, _ := fs.server.protocol.HandleRequest([][]byte{j.Mount.Init}, [][]byte{greeting}) // the kernel refuses an empty reply
	return m, greeting[:n]
}

var errLeaving = errors.New("the mount is left to the next process")

// start serves until the mount is stopped, beginning with the requests in unanswered.
func (m *Mount) start(unanswered []*journal.Slot) {
	fs, name := m.fs, m.fs.config.Location.Volume
	if decode[fuse.InitIn](fs.journal.Mount.Init).Minor >= minMinor {
		fs.config.Keeper.Hold(name, keeper.Files{int(fs.device), fs.journal.Descriptor()})
	} else if fs.config.Keeper.IsWanted() {
		fs.config.Logger.Warn("before Linux 4.20 a mount cannot outlive Venus")
	}
	fs.volume.Attach(&fs.notifier)
	fs.server.start(unanswered)
	go func() {
		defer close(m.ended)
		// A notification may be waiting for a reply, so the server stops after that.
		fs.notify()
		fs.server.stop(m.cancelCalls)
		if !errors.Is(context.Cause(m.serving), errLeaving) {
			fs.config.Keeper.Drop(name)
			fs.config.Locker.UnlockAll()
			if err := fs.volume.Detach(); err != nil {
				fs.config.Logger.Error("cannot close a volume's files", "error", err)
			}
		}
		fs.journal.Close()
		_ = unix.Close(int(fs.device)) // there is nothing to flush
	}()
}

// Dir returns where the volume is mounted.
func (m *Mount) Dir() string { return m.fs.journal.Mount.Dir }

// Ended is closed once the volume is no longer served, whoever has unmounted it.
func (m *Mount) Ended() <-chan struct{} { return m.ended }

// HasPassthrough reports whether the kernel reads large blobs by itself.
func (m *Mount) HasPassthrough() bool { return m.fs.hasPassthrough() }

// SetPaused notes for the next process whether the user has disconnected the volume.
func (m *Mount) SetPaused(paused bool) { m.fs.journal.SetPaused(paused) }

// Leave stops serving, for the process that will find the mount at the keeper.
// Programs wait until then.
func (m *Mount) Leave() {
	m.stop(errLeaving)
	<-m.ended
}

// Unmount unmounts the volume. Programs that still use it get errors from then on.
func (m *Mount) Unmount() error {
	if m.serving.Err() == nil {
		m.cancelCalls()
		m.fs.flushPages()
		if err := detach(m.Dir()); err != nil {
			return fmt.Errorf("cannot unmount %q: %w", m.Dir(), err)
		}
		m.stop(nil)
	}
	<-m.ended
	return nil
}

// flushPages has the kernel send what programs have written through mappings of
// the page cache, as it does before it forgets pages.
func (fs *fileSystem) flushPages() {
	var mapped volume.Invalidation
	fs.mu.Lock()
	for node, p := range fs.paths {
		if p.backing == 0 {
			mapped.Pages = append(mapped.Pages, node)
		}
	}
	fs.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), hungAfter)
	defer cancel()
	fs.notifier.Invalidate(mapped)
	if fs.notifier.Settle(ctx) != nil {
		fs.config.Logger.Warn("writes through memory mappings may be lost: the kernel has not sent them in time")
	}
}
