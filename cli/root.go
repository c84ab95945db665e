// Package cli is the coda command line: one file for each command.
package cli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/cli/internal/gctune"
	"github.com/kubecoda/kubecoda/internal/printable"
)

// Main runs the command that os.Args names, and returns its exit code. The
// first SIGINT or SIGTERM asks the command to finish; a second one kills it.
func Main() int {
	gctune.Limit()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop)
	err := commandFor(os.Args).ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	exit, hasCode := errors.AsType[exitError](err)
	if !hasCode {
		exit = exitError{code: 1, cause: err}
	}
	if exit.cause != nil {
		fmt.Fprintln(os.Stderr, "Error:", printable.Line(exit.cause.Error()))
	}
	return exit.code
}

// exitError chooses the program's exit code. Without a cause, nothing is printed.
type exitError struct {
	code  int
	cause error
}

func (e exitError) Error() string { return fmt.Sprintf("exit code %d", e.code) }

// Programs returns the commands of coda and of the kubectl plugin, for the manual.
func Programs() []*cobra.Command { return []*cobra.Command{newRootCommand(), newKubectlCommand()} }

func newRootCommand() *cobra.Command {
	var level slog.Level
	root := &cobra.Command{
		Use:           "coda",
		Short:         "Shared volumes that keep working when the network does not",
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRun: func(cmd *cobra.Command, _ []string) {
			slog.SetDefault(slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: level})))
		},
	}
	root.PersistentFlags().TextVar(&level, "log-level", slog.LevelInfo, "least `level` to log: debug, info, warn or error")
	root.AddCommand(
		newViceCommand(),
		newVolumeCommand(),
		newPKICommand(),
		newFsckCommand(),
		newDoctorCommand(),
		newSupportBundleCommand(),
		newDemoCommand(),
		newMountCommand(),
		newStatusCommand(),
		newSyncCommand(),
		newAtomicallyCommand(),
		newDisconnectCommand(),
		newReconnectCommand(),
		newLogCommand(),
		newSalvageCommand(),
		newConflictsCommand(),
		newHoardCommand(),
		newOperatorCommand(),
		newCSICommand(),
	)
	useParsers(root)
	return root
}

// arguments accepts exactly the named arguments.
func arguments(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != len(names) {
			return fmt.Errorf("%s takes %s, and got %d arguments", cmd.CommandPath(), strings.Join(names, " and "), len(args))
		}
		return nil
	}
}

// newGroup returns a command that only holds others, and refuses a misspelt one.
func newGroup(use, short string, commands ...*cobra.Command) *cobra.Command {
	group := &cobra.Command{
		Use: use, Short: short, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	group.AddCommand(commands...)
	return group
}
