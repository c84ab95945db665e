package standin

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"
	"time"

	"github.com/google/renameio/v2"

	"github.com/kubecoda/kubecoda/venus"
)

const (
	// The stand-in finds its keeper through keeperLink, which leads to the supervisor's
	// own socket until the node's keeper has come.
	keeperLink = "keeper"
	ownSocket  = "keeper.sock"

	// absenceInterval is how often the supervisor looks for the plugin. It is long, so
	// that the stand-in seldom steps in while one plugin hands over to the next.
	absenceInterval = 10 * time.Second
	restartInterval = time.Second
	keeperInterval  = 200 * time.Millisecond
)

// KeeperSocket returns where the stand-in of a directory finds its keeper.
func KeeperSocket(dir string) string { return filepath.Join(dir, keeperLink) }

// HasNodesKeeper reports whether the stand-in's keeper is the one that a plugin would ask for the mounts.
func HasNodesKeeper(dir string) bool {
	target, err := os.Readlink(KeeperSocket(dir))
	return err == nil && target != ownSocket
}

// Supervisor is the host's side: it runs the stand-in whenever there is no plugin. It
// is the stand-in's keeper while the node has none, so programs outlive a crash of Venus.
type Supervisor struct {
	// Dir is that of the Copy.
	Dir string
	// Args make the copied program stand in. It must exit with success if a plugin is at
	// work, when it has given way to one, and at SIGTERM.
	Args []string
	// NodesKeeper is the socket of the keeper that kubelet runs.
	NodesKeeper string
	// HasPlugin reports whether a plugin is at work.
	HasPlugin func(context.Context) bool
	Log       *slog.Logger

	// keeper is nil unless the supervisor's own is running.
	keeper *venus.Keeper
}

// Run works until ctx ends, and then stops the stand-in.
func (s *Supervisor) Run(ctx context.Context) {
	for last := ""; ctx.Err() == nil; {
		pause, problem := absenceInterval, ""
		if !s.HasPlugin(ctx) {
			if err := s.runStandIn(ctx); err != nil {
				pause, problem = restartInterval, err.Error()
			}
		}
		if problem == "" {
			s.closeKeeper()
		} else if problem != last && ctx.Err() == nil {
			s.Log.Warn("Nothing serves this node's volumes; will try again", "error", problem)
		}
		last = problem
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	s.closeKeeper()
}

// closeKeeper is for when no stand-in will come for the mounts that it may still hold.
func (s *Supervisor) closeKeeper() {
	if s.keeper != nil {
		ended, end := context.WithCancel(context.Background())
		end()
		_ = s.keeper.Stop(ended) // It would only say that those mounts are lost.
		s.keeper = nil
	}
}

// runStandIn returns when the stand-in has ended.
func (s *Supervisor) runStandIn(ctx context.Context) error {
	program := filepath.Join(s.Dir, programFile)
	if _, err := os.Stat(program); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("no plugin is running, and none has yet left a copy of itself in %s", s.Dir)
	}
	if err := s.chooseKeeper(); err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, program, s.Args...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	// In a group of its own, it does not get Ctrl-C as a second signal. It must not outlive its supervisor.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	runtime.LockOSThread() // That signal comes when this thread ends.
	defer runtime.UnlockOSThread()
	if err := cmd.Start(); err != nil {
		return err
	}
	running, end := context.WithCancel(context.WithoutCancel(ctx))
	handedOver := make(chan error, 1)
	go func() { handedOver <- s.awaitNodesKeeper(running) }()
	err := cmd.Wait()
	end()
	if err != nil {
		err = fmt.Errorf("the stand-in has ended: %w", err)
	}
	return errors.Join(err, <-handedOver)
}

// chooseKeeper stays with the supervisor's own keeper if that is running: it may hold mounts.
func (s *Supervisor) chooseKeeper() (err error) {
	switch {
	case s.keeper != nil:
	case s.isNodesKeeperUp():
		return renameio.Symlink(s.NodesKeeper, KeeperSocket(s.Dir))
	default:
		if s.keeper, err = venus.StartKeeper(filepath.Join(s.Dir, ownSocket), s.Log); err != nil {
			return err
		}
	}
	return renameio.Symlink(ownSocket, KeeperSocket(s.Dir))
}

// awaitNodesKeeper moves the running stand-in to the node's keeper, once that is up. The
// supervisor's own keeper stops first, or the stand-in could leave its mounts with that one.
func (s *Supervisor) awaitNodesKeeper(running context.Context) (err error) {
	for !HasNodesKeeper(s.Dir) {
		select {
		case <-time.After(keeperInterval):
		case <-running.Done():
			return err
		}
		if !s.isNodesKeeperUp() {
			continue
		}
		if s.keeper != nil {
			if err = s.keeper.Stop(running); err != nil {
				s.Log.Error("Cannot hand the mounts to the node's keeper", "error", err)
			}
			s.keeper = nil
		}
		err = renameio.Symlink(s.NodesKeeper, KeeperSocket(s.Dir))
	}
	return err
}

func (s *Supervisor) isNodesKeeperUp() bool {
	conn, err := net.Dial("unixpacket", s.NodesKeeper)
	return err == nil && conn.Close() == nil
}
