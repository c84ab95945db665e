package cli

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/venus"
)

// keeperVariable tells a command that it is supervised, and where its keeper is.
// A byte on its standard input asks it to stop, and it writes its error, if any,
// to reportDescriptor.
const (
	keeperVariable   = "KUBECODA_SUPERVISOR"
	reportDescriptor = 3
)

const (
	// restartEvery is the least time from one start of Venus to the next.
	restartEvery = 250 * time.Millisecond
	// maxFailures is how often in a row Venus may end by itself within steadyAfter.
	// Programs then get errors, rather than waiting for ever.
	maxFailures = 20
	steadyAfter = 10 * time.Second
)

// supervised runs serve in a second process with the same arguments, for which
// this one is the keeper. It starts that again for as long as it leaves a mount.
func supervised(ctx context.Context, serve func(ctx context.Context, keeperSocket string) error) error {
	signal.Ignore(syscall.SIGPIPE) // a mount must outlast whatever reads its log
	if socket := os.Getenv(keeperVariable); socket != "" {
		return beSupervised(ctx, func(ctx context.Context) error { return serve(ctx, socket) })
	}
	// A program that has replaced this one at its path takes over at the next start.
	program, err := os.Executable()
	if err != nil {
		return err
	}
	socket := "@kubecoda-keeper-" + rand.Text()
	keeper, err := venus.StartKeeper(socket, nil)
	if err != nil {
		return err
	}
	for failures := 0; ; {
		started := time.Now()
		wasKilled, err := runVenus(ctx, program, socket)
		if failures++; wasKilled || time.Since(started) > steadyAfter {
			failures = 0
		}
		if err == nil || !keeper.HasMounts() || failures == maxFailures {
			return err // the keeper ends with the process
		}
		slog.Warn("Venus has died; starting it again", "cause", err)
		time.Sleep(restartEvery - time.Since(started))
	}
}

// runVenus runs Venus until it ends, which it is asked to when ctx does.
func runVenus(ctx context.Context, program, socket string) (wasKilled bool, err error) {
	report, reporter, err := os.Pipe()
	if err != nil {
		return false, err
	}
	defer report.Close()
	if _, err := os.Stat(program); err != nil {
		program = "/proc/self/exe"
	}
	cmd := &exec.Cmd{
		// With PWD, finding the working directory could mean asking the mount.
		Path: program, Args: os.Args, Env: append(os.Environ(), keeperVariable+"="+socket, "PWD="),
		Stdout: os.Stdout, Stderr: os.Stderr, ExtraFiles: []*os.File{reporter},
		// Venus would otherwise hold the cache against the next `coda mount`.
		SysProcAttr: &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL},
	}
	runtime.LockOSThread() // that signal comes when this thread ends
	defer runtime.UnlockOSThread()
	orders, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err = errors.Join(err, reporter.Close()); err != nil {
		return false, err
	}
	// A signal could be Venus's second, if the whole group has had one.
	defer context.AfterFunc(ctx, func() { _, _ = orders.Write([]byte{'\n'}) })()
	failure, _ := io.ReadAll(report) // Wait tells of a Venus that could not report
	if err = cmd.Wait(); len(failure) > 0 {
		return false, errors.New(string(failure))
	} else if err != nil {
		status, _ := cmd.ProcessState.Sys().(syscall.WaitStatus)
		return status.Signaled(), fmt.Errorf("the Venus process has ended: %w", err)
	}
	return false, nil
}

func beSupervised(ctx context.Context, serve func(context.Context) error) error {
	syscall.CloseOnExec(reportDescriptor)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		if _, err := os.Stdin.Read(make([]byte, 1)); err == nil {
			cancel()
		}
	}()
	err := serve(ctx)
	if err != nil {
		_, err = os.NewFile(reportDescriptor, "report").WriteString(err.Error())
	}
	return err
}
