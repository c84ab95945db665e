package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
)

func newHoardSpyCommand() *cobra.Command {
	var (
		duration time.Duration
		profile  profileFlags
	)
	cmd := &cobra.Command{
		Use:   "spy DIR [-- COMMAND [ARG]…]",
		Short: "Record the files that programs open, and print a HoardProfile of them",
		Long: `Record the files that any program on this node opens in the volume, and print a
HoardProfile of them. It records while COMMAND runs, or for --duration, or else
until it is interrupted. COMMAND's output goes to standard error.

It keeps 100,000 files. A directory becomes one entry if at least three files, and half of
all, were used in it.`,
		Args: func(cmd *cobra.Command, args []string) error {
			if dash := cmd.ArgsLenAtDash(); dash == 1 && len(args) > 1 {
				return nil
			}
			return arguments("DIR")(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			venus, err := control.Dial(args[0])
			if err != nil {
				return err
			}
			spy, err := control.StartSpy.Do(cmd.Context(), venus, control.None{})
			if err != nil {
				return err
			}
			failure := runWorkload(cmd, args[1:], duration)
			uses, err := control.StopSpy.Do(context.WithoutCancel(cmd.Context()), venus, spy)
			if err == nil {
				err = printUses(cmd, args[0], venus, uses, profile, "No file was opened.")
			}
			return errors.Join(err, failure)
		},
	}
	cmd.Flags().DurationVar(&duration, "duration", 0, "stop after this long")
	profile.register(cmd)
	return cmd
}

// runWorkload returns when the command, if there is one, has ended or it is time to stop.
func runWorkload(cmd *cobra.Command, command []string, duration time.Duration) error {
	ctx, stop := context.WithCancel(cmd.Context())
	defer stop()
	if duration > 0 {
		defer time.AfterFunc(duration, stop).Stop()
	}
	if len(command) == 0 {
		fmt.Fprintln(cmd.ErrOrStderr(), "Recording. Run the workload, then press Ctrl-C.")
		<-ctx.Done()
		return nil
	}
	workload := exec.CommandContext(ctx, command[0], command[1:]...)
	workload.Stdin, workload.Stdout, workload.Stderr = cmd.InOrStdin(), cmd.ErrOrStderr(), cmd.ErrOrStderr()
	workload.Cancel, workload.WaitDelay = func() error { return workload.Process.Signal(os.Interrupt) }, 10*time.Second
	if err := workload.Run(); err != nil && ctx.Err() == nil {
		return fmt.Errorf("%s: %w", command[0], err)
	}
	return nil
}

func newHoardMissesCommand() *cobra.Command {
	var (
		forget  bool
		profile profileFlags
	)
	cmd := &cobra.Command{
		Use:   "misses DIR",
		Short: "Print a HoardProfile of what programs have lacked while offline",
		Long: `Print a HoardProfile of what programs have lacked while offline, up to 10,000 paths.
Directories become entries as for "coda hoard spy".`,
		Args: arguments("DIR"),
		RunE: func(cmd *cobra.Command, args []string) error {
			venus, err := control.Dial(args[0])
			if err != nil {
				return err
			}
			uses, err := control.GetMisses.Do(cmd.Context(), venus, control.None{})
			if err == nil {
				err = printUses(cmd, args[0], venus, uses, profile, "No program has lacked anything.")
			}
			if err == nil && forget {
				_, err = control.ClearMisses.Do(cmd.Context(), venus, control.None{})
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&forget, "clear", false, "forget the misses once they are printed")
	profile.register(cmd)
	return cmd
}

func printUses(cmd *cobra.Command, dir string, venus *control.Client, uses hoardspec.Uses, profile profileFlags, none string) error {
	if uses.IsPartial {
		fmt.Fprintf(cmd.ErrOrStderr(), "There were more than these %d paths, which are all that Venus keeps.\n", len(uses.Files)+len(uses.Dirs))
	}
	// Only directories that have been listed are read, so this needs no server.
	entries := uses.Fold(func(below string) ([]fs.DirEntry, error) {
		rest, isBelow := strings.CutPrefix(path.Join("/", below)+"/", strings.TrimSuffix("/"+venus.Path, "/")+"/")
		if !isBelow {
			return nil, fs.ErrNotExist
		}
		return os.ReadDir(filepath.Join(dir, rest))
	})
	if len(entries) == 0 {
		fmt.Fprintln(cmd.ErrOrStderr(), none)
		return nil
	}
	for i := range entries {
		for e := &entries[i]; !utf8.ValidString(e.Path); { // a profile cannot name it
			e.Path, e.Reach = path.Dir(e.Path), hoardspec.Descendants
		}
	}
	entries = slices.CompactFunc(entries, func(a, b hoardspec.Entry) bool { return a.Path == b.Path && a.Reach == b.Reach })
	return profile.print(cmd, venus.Volume, entries)
}
