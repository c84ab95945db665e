package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A machine is a set of namespaces, held by the process in boot.go. It shares the
// host's programs, and has its own processes, network, /run, /var/lib and /var/log.
type machine struct {
	name string
	dir  string
	pid  int // of its first process, as the host sees it
	// switchedOff is set once its processes are meant to end.
	switchedOff atomic.Bool
}

func (c *Cluster) startMachine(name string) (*machine, error) {
	m := &machine{name: name, dir: filepath.Join(c.Dir(), name)}
	if err := os.MkdirAll(m.dir, 0o700); err != nil {
		return nil, err
	}
	cmd := reexec(roleMachine, m.dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Setsid:     true,
		Cloneflags: unix.CLONE_NEWPID | unix.CLONE_NEWNS | unix.CLONE_NEWNET | unix.CLONE_NEWUTS | unix.CLONE_NEWIPC,
	}
	console, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("creating namespaces: %w", err)
	}
	report, err := io.ReadAll(console)
	if err != nil || string(report) != booted {
		return nil, fmt.Errorf("boot failed: %s: %w", bytes.TrimSpace(report), errors.Join(err, cmd.Wait()))
	}
	m.pid = cmd.Process.Pid
	go func() {
		if err := cmd.Wait(); !m.switchedOff.Load() {
			c.fail(errors.Join(fmt.Errorf("machine %s stopped", name), err))
		}
	}()
	return m, nil
}

// switchOff kills all the machine's processes at once. Its directory stays.
func (m *machine) switchOff() error {
	m.switchedOff.Store(true)
	return kill(m.pid)
}

// path names a file in the machine's directory, for it and for the host alike.
func (m *machine) path(name string) string { return filepath.Join(m.dir, name) }

// command returns a command that runs inside the machine.
func (m *machine) command(ctx context.Context, args ...string) *exec.Cmd {
	enter := []string{"--target", strconv.Itoa(m.pid), "--pid", "--mount", "--net", "--uts", "--ipc", "--"}
	cmd := exec.CommandContext(ctx, "nsenter", append(enter, args...)...)
	// None of the host's proxy settings or sockets mean anything in here.
	cmd.Env = []string{"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	// nsenter forks, and passes no signal on.
	cmd.Cancel = func() error { return unix.Kill(-cmd.Process.Pid, unix.SIGKILL) }
	return cmd
}

// run runs a command inside the machine, with stdin as its input.
func (m *machine) run(ctx context.Context, stdin string, args ...string) error {
	cmd := m.command(ctx, args...)
	cmd.Stdin = strings.NewReader(stdin)
	_, err := output(cmd)
	return err
}

// output returns what cmd prints. An error includes what it said on stderr.
func output(cmd *exec.Cmd) (string, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w: %s", strings.Join(cmd.Args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return string(out), err
}

// startDaemon runs a program for as long as m lasts, logging to NAME.log in m's
// directory. If it exits, every wait on the cluster fails.
func (c *Cluster) startDaemon(m *machine, args ...string) error {
	name := filepath.Base(args[0])
	log, err := os.Create(m.path(name + ".log"))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := m.command(context.Background(), args...)
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return err
	}
	go func() {
		if err := cmd.Wait(); !m.switchedOff.Load() {
			c.fail(errors.Join(fmt.Errorf("%s on %s exited:\n%s", name, m.name, tail(log.Name(), 15)), err))
		}
	}()
	return nil
}

// runningMachines returns the first process of each machine under dir. The pids
// come from locks that those processes hold, so they are never stale.
func runningMachines(dir string) ([]int, error) {
	locks, err := filepath.Glob(filepath.Join(dir, "*", lockFile))
	if err != nil {
		return nil, err
	}
	var pids []int
	for _, path := range locks {
		file, err := os.Open(path)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		lock := unix.Flock_t{Type: unix.F_WRLCK}
		if err := errors.Join(unix.FcntlFlock(file.Fd(), unix.F_GETLK, &lock), file.Close()); err != nil {
			return nil, err
		}
		if lock.Type == unix.F_UNLCK {
			continue
		}
		if lock.Pid <= 0 {
			return nil, fmt.Errorf("%s is held from another PID namespace", path)
		}
		pids = append(pids, int(lock.Pid))
	}
	return pids, nil
}

// killMachines returns once no process of any machine under dir is left.
func killMachines(dir string) error {
	pids, err := runningMachines(dir)
	for _, pid := range pids {
		if killErr := kill(pid); killErr != nil && !errors.Is(killErr, unix.ESRCH) {
			err = errors.Join(err, fmt.Errorf("stopping process %d: %w", pid, killErr))
		}
	}
	return err
}

// kill ends a machine's first process, which the kernel lets exit only after
// every other process in its PID namespace.
func kill(pid int) error {
	fd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if err := unix.PidfdSendSignal(fd, unix.SIGKILL, nil, 0); err != nil {
		return err
	}
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, int(time.Minute.Milliseconds()))
		if n == 0 {
			return errors.New("still running a minute after SIGKILL")
		}
		if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
