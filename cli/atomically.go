package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/control"
)

// The exit codes that shells use.
const (
	exitCannotRun = 126
	exitNotFound  = 127
	exitSignalled = 128 // plus the signal's number
)

// endAtomicTimeout bounds the wait for a Venus that does not answer.
const endAtomicTimeout = 5 * time.Second

func newAtomicallyCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "atomically DIR -- COMMAND [ARGUMENT…]",
		Short: "Run a command whose changes reach other nodes in one step",
		Long: `Run a command. All changes that this node makes to the volume of DIR while it runs,
also those of other programs, reach other nodes in one step. If they conflict, they
are kept aside together. They must fit in the cache, since none is sent until the
command has ended, and beyond 400,000 records further changes fail with ENOSPC. A
command that fails or is killed is not undone.

The exit code is that of COMMAND: 128 plus the signal's number if a signal ends it,
126 if it cannot be run, and 127 if it is not found.`,
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.ArgsLenAtDash() != 1 || len(args) < 2 {
				return fmt.Errorf("write it as %s DIR -- COMMAND", cmd.CommandPath())
			}
			return nil
		},
		RunE: onMount(func(cmd *cobra.Command, venus *control.Client, command []string) error {
			return runAtomically(cmd.Context(), venus, command)
		}),
	}
}

func runAtomically(ctx context.Context, venus *control.Client, command []string) error {
	unlock, err := control.LockAtomic(venus.CacheDir, venus.Volume)
	if err != nil {
		return fmt.Errorf("cannot lock the volume in Venus's cache; run this where Venus runs, as its user: %w", err)
	}
	// Neither failure matters: the lock goes with this process, and Venus notices that.
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), endAtomicTimeout)
		defer cancel()
		_ = unlock()
		if _, err := control.EndAtomic.Do(ctx, venus, control.None{}); err != nil {
			slog.Debug("cannot tell Venus that the command has ended", "error", err)
		}
	}()
	if _, err := control.BeginAtomic.Do(ctx, venus, control.None{}); err != nil {
		return err
	}
	return runInForeground(ctx, command)
}

// runInForeground runs a command with this process's standard streams and signals.
// Unless the command succeeds, it returns the exit code that a shell would give.
func runInForeground(ctx context.Context, command []string) error {
	signals := make(chan os.Signal, 8)
	for _, s := range []os.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGUSR1, syscall.SIGUSR2} {
		if !signal.Ignored(s) { // what nohup ignores, the command must ignore too
			signal.Notify(signals, s)
		}
	}
	defer signal.Stop(signals)
	if err := ctx.Err(); err != nil {
		return err // a signal has come too early to be passed on
	}

	child := exec.Command(command[0], command[1:]...)
	child.Stdin, child.Stdout, child.Stderr = os.Stdin, os.Stdout, os.Stderr
	if err := child.Start(); errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		return exitError{code: exitNotFound, cause: err}
	} else if err != nil {
		return exitError{code: exitCannotRun, cause: err}
	}
	ended := make(chan error, 1)
	go func() { ended <- child.Wait() }()
	for {
		select {
		case s := <-signals:
			_ = child.Process.Signal(s) // fails only if the command has ended
		case err := <-ended:
			return exitLike(err)
		}
	}
}

// exitLike turns the result of waiting for a command into this program's.
func exitLike(err error) error {
	failure, hasRun := errors.AsType[*exec.ExitError](err)
	if !hasRun {
		return err
	}
	if status, _ := failure.Sys().(syscall.WaitStatus); status.Signaled() {
		return exitError{code: exitSignalled + int(status.Signal())}
	}
	return exitError{code: failure.ExitCode()}
}
