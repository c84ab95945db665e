package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/cli/conflicts"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

const conflictHelp = `
CONFLICT is an ID from the list, or the path of the file or of its kept copy.
"Local" is the side that was set aside or not applied, on whichever node this runs.`

const conflictsSummary = "See and settle what nodes disagreed about"

// conflictSource is one volume's conflict records, however they are reached.
type conflictSource interface {
	conflicts.Source
	Conflicts(ctx context.Context) ([]protocol.Conflict, error)
	Resolve(ctx context.Context, resolution protocol.Resolution) error
	// Paths returns the paths from the volume's root that a person may mean by name.
	Paths(name string) []string
}

// conflictPlace is how the commands get from their first argument to a source.
type conflictPlace struct {
	argument string
	// on is told whether run changes the volume.
	on func(writes bool, run conflictRun) func(*cobra.Command, []string) error
}

// conflictRun gets the arguments after the first.
type conflictRun func(cmd *cobra.Command, source conflictSource, args []string) error

func (p conflictPlace) commands() []*cobra.Command {
	return []*cobra.Command{newConflictsShowCommand(p), newConflictsResolveCommand(p), newConflictsExportCommand(p)}
}

func newConflictsCommand() *cobra.Command {
	mount := conflictPlace{"DIR", func(_ bool, run conflictRun) func(*cobra.Command, []string) error {
		return onMount(func(cmd *cobra.Command, venus *control.Client, args []string) error {
			return run(cmd, mountedConflicts{venus}, args)
		})
	}}
	return newGroup("conflicts", conflictsSummary, append(mount.commands(), newConflictsListCommand())...)
}

func newConflictsListCommand() *cobra.Command {
	var (
		output outputFlag
		all    bool
	)
	cmd := &cobra.Command{
		Use:   "list DIR",
		Short: "List the volume's conflicts",
		Args:  arguments("DIR"),
		RunE: onMount(func(cmd *cobra.Command, venus *control.Client, _ []string) error {
			found, err := listConflicts(cmd.Context(), mountedConflicts{venus}, all)
			if err != nil {
				return err
			}
			summaries := []conflicts.Summary{}
			for _, c := range found {
				summaries = append(summaries, conflicts.Summarize(c))
			}
			if output.json {
				return writeJSON(cmd.OutOrStdout(), summaries)
			}
			return printConflicts(cmd.OutOrStdout(), summaries)
		}),
	}
	output.register(cmd)
	cmd.Flags().BoolVar(&all, "all", false, "include those that someone has resolved")
	return cmd
}

func listConflicts(ctx context.Context, source conflictSource, withResolved bool) ([]protocol.Conflict, error) {
	all, err := source.Conflicts(ctx)
	if err != nil {
		return nil, fmt.Errorf("conflict records are kept by Vice: %w", err)
	}
	return slices.DeleteFunc(all, func(c protocol.Conflict) bool { return c.State == protocol.Resolved && !withResolved }), nil
}

func printConflicts(w io.Writer, summaries []conflicts.Summary) error {
	if len(summaries) == 0 {
		_, err := fmt.Fprintln(w, "No conflicts.")
		return err
	}
	table := newTable(w)
	fmt.Fprintln(table, conflictHeadings)
	for _, s := range summaries {
		fmt.Fprintln(table, conflictRow(s))
	}
	return table.Flush()
}

const conflictHeadings = "ID\tSTATE\tTIME\tPATH\tWHAT HAPPENED"

func conflictRow(s conflicts.Summary) string {
	return fmt.Sprintf("%s\t%s\t%s\t%s\t%s", s.ID, s.State, s.Time.Local().Format(time.DateTime), s.Path, s.What)
}

// findConflict returns the conflict that a person means by name. Where a path
// has several, one that is open goes before those that are not.
func findConflict(ctx context.Context, source conflictSource, name string) (protocol.Conflict, error) {
	all, err := listConflicts(ctx, source, true)
	if err != nil {
		return protocol.Conflict{}, err
	}
	paths := source.Paths(name)
	for _, state := range [...]protocol.ConflictState{protocol.Open, protocol.Settled, protocol.Resolved} {
		var (
			match protocol.Conflict
			ids   []string
		)
		for _, c := range all {
			if c.State == state && (conflicts.ShortID(c) == strings.ToLower(name) || slices.Contains(paths, c.Path) || c.HasKeptCopy() && slices.Contains(paths, c.KeptPath)) {
				match, ids = c, append(ids, conflicts.ShortID(c))
			}
		}
		if len(ids) == 1 {
			return match, nil
		} else if len(ids) > 1 {
			return match, fmt.Errorf("%q has %d conflicts; give one of their IDs: %s", name, len(ids), strings.Join(ids, ", "))
		}
	}
	return protocol.Conflict{}, fmt.Errorf("no conflict has the ID or path %q; `conflicts list` shows them", name)
}

func newConflictsShowCommand(place conflictPlace) *cobra.Command {
	return &cobra.Command{
		Use:   "show " + place.argument + " CONFLICT",
		Short: "Say what happened, and show how the versions differ",
		Long:  "Say what happened, and show how the versions differ.\n" + conflictHelp,
		Args:  arguments(place.argument, "CONFLICT"),
		RunE: place.on(false, func(cmd *cobra.Command, source conflictSource, args []string) error {
			c, err := findConflict(cmd.Context(), source, args[0])
			if err != nil {
				return err
			}
			diff, err := conflicts.Diff(cmd.Context(), source, c)
			if err != nil {
				return err
			}
			s := conflicts.Summarize(c)
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s: %s.\n%s", s.Path, s.What, printable.Text(diff))
			return err
		}),
	}
}

func newConflictsResolveCommand(place conflictPlace) *cobra.Command {
	var keep, with string
	cmd := &cobra.Command{
		Use:   "resolve " + place.argument + " CONFLICT (--keep local|server | --with FILE)",
		Short: "Choose a side, or supply the right contents",
		Long:  "Choose a side, or supply the right contents. The versions can be exported for 30 more days.\n" + conflictHelp,
		Args:  arguments(place.argument, "CONFLICT"),
		RunE: place.on(true, func(cmd *cobra.Command, source conflictSource, args []string) error {
			ctx := cmd.Context()
			resolution := protocol.Resolution{Choice: protocol.Choice(strings.ToLower(keep))}
			if with == "" && resolution.Choice != protocol.KeepLocal && resolution.Choice != protocol.KeepServer {
				return fmt.Errorf("--keep takes local or server, not %q", keep)
			}
			c, err := findConflict(ctx, source, args[0])
			if err != nil {
				return err
			}
			if resolution.Conflict = c.ID; with != "" {
				resolution.Choice = protocol.KeepGiven
				if resolution.Content, err = uploadFile(ctx, source.Chunks(), with); err != nil {
					return err
				}
			}
			return source.Resolve(ctx, resolution)
		}),
	}
	cmd.Flags().StringVar(&keep, "keep", "", "the `side` to keep: local or server")
	cmd.Flags().StringVar(&with, "with", "", "a `file` with the contents to use instead of both")
	cmd.MarkFlagsOneRequired("keep", "with")
	cmd.MarkFlagsMutuallyExclusive("keep", "with")
	return cmd
}

func uploadFile(ctx context.Context, chunks content.Store, name string) (content.Ref, error) {
	info, err := os.Stat(name)
	if err != nil {
		return content.Ref{}, err
	}
	if !info.Mode().IsRegular() {
		return content.Ref{}, fmt.Errorf("%q is not a regular file", name)
	}
	file, err := os.Open(name)
	if err != nil {
		return content.Ref{}, err
	}
	ref, err := content.Save(ctx, chunks, file, info.Size())
	return ref, errors.Join(err, file.Close())
}

func newConflictsExportCommand(place conflictPlace) *cobra.Command {
	var archive string
	cmd := &cobra.Command{
		Use:   "export " + place.argument + " [CONFLICT…] [--file FILE]",
		Short: "Write both sides of conflicts to a tar archive",
		Long:  "Write both sides of the given conflicts, or of all, to a tar archive.\n" + conflictHelp,
		Args:  cobra.MinimumNArgs(1),
		RunE: place.on(false, func(cmd *cobra.Command, source conflictSource, names []string) (err error) {
			var chosen []protocol.Conflict
			if len(names) == 0 {
				if chosen, err = listConflicts(cmd.Context(), source, true); err != nil {
					return err
				}
			}
			for _, name := range names {
				c, err := findConflict(cmd.Context(), source, name)
				if err != nil {
					return err
				}
				chosen = append(chosen, c)
			}
			return writeArchive(cmd, archive, func(w io.Writer) error { return conflicts.Export(cmd.Context(), source, chosen, w) })
		}),
	}
	cmd.Flags().StringVarP(&archive, "file", "f", "-", "the new `file` to write, or - for standard output")
	return cmd
}
