package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/conflicts"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

const conflictHelp = `
CONFLICT is an ID from the list, or the path of the file or of its kept copy.
"Local" is the side that was set aside or not applied, on whichever node this runs.`

func newConflictsCommand() *cobra.Command {
	return newGroup("conflicts", "See and settle what nodes disagreed about",
		newConflictsListCommand(), newConflictsShowCommand(), newConflictsResolveCommand(), newConflictsExportCommand())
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
			found, err := listConflicts(cmd.Context(), venus, all)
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

func listConflicts(ctx context.Context, venus *control.Client, withResolved bool) ([]protocol.Conflict, error) {
	all, err := control.ListConflicts.Do(ctx, venus, control.None{})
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
	fmt.Fprintln(table, "ID\tSTATE\tTIME\tPATH\tWHAT HAPPENED")
	for _, s := range summaries {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n", s.ID, s.State, s.Time.Local().Format(time.DateTime), s.Path, s.What)
	}
	return table.Flush()
}

// findConflict returns the conflict that a person means by name. Where a path
// has several, one that is open goes before those that are not.
func findConflict(ctx context.Context, venus *control.Client, name string) (protocol.Conflict, error) {
	all, err := listConflicts(ctx, venus, true)
	if err != nil {
		return protocol.Conflict{}, err
	}
	paths := []string{path.Join(venus.Path, name), path.Clean(name)}
	if there, err := control.Locate(filepath.Dir(name)); err == nil && there.Volume == venus.Volume {
		paths = append(paths, path.Join(there.Path, filepath.Base(name)))
	}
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
	return protocol.Conflict{}, fmt.Errorf("no conflict has the ID or path %q; `coda conflicts list` shows them", name)
}

func newConflictsShowCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "show DIR CONFLICT",
		Short: "Say what happened, and show how the versions differ",
		Long:  "Say what happened, and show how the versions differ.\n" + conflictHelp,
		Args:  arguments("DIR", "CONFLICT"),
		RunE: onMount(func(cmd *cobra.Command, venus *control.Client, args []string) error {
			c, err := findConflict(cmd.Context(), venus, args[0])
			if err != nil {
				return err
			}
			diff, err := conflicts.Diff(cmd.Context(), venus.Chunks(), c)
			if err != nil {
				return err
			}
			s := conflicts.Summarize(c)
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s: %s.\n%s", s.Path, s.What, printable.Text(diff))
			return err
		}),
	}
}

func newConflictsResolveCommand() *cobra.Command {
	var keep, with string
	cmd := &cobra.Command{
		Use:   "resolve DIR CONFLICT (--keep local|server | --with FILE)",
		Short: "Choose a side, or supply the right contents",
		Long:  "Choose a side, or supply the right contents. The versions can be exported for 30 more days.\n" + conflictHelp,
		Args:  arguments("DIR", "CONFLICT"),
		RunE: onMount(func(cmd *cobra.Command, venus *control.Client, args []string) error {
			ctx := cmd.Context()
			resolution := protocol.Resolution{Choice: protocol.Choice(strings.ToLower(keep))}
			if with == "" && resolution.Choice != protocol.KeepLocal && resolution.Choice != protocol.KeepServer {
				return fmt.Errorf("--keep takes local or server, not %q", keep)
			}
			c, err := findConflict(ctx, venus, args[0])
			if err != nil {
				return err
			}
			if resolution.Conflict = c.ID; with != "" {
				resolution.Choice = protocol.KeepGiven
				if resolution.Content, err = uploadFile(ctx, venus.Chunks(), with); err != nil {
					return err
				}
			}
			// Edits to the kept copy that are still on this node belong to the local side.
			if _, err := control.Sync.Do(ctx, venus, control.None{}); err != nil {
				return err
			}
			_, err = control.Resolve.Do(ctx, venus, resolution)
			return err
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

func newConflictsExportCommand() *cobra.Command {
	var archive string
	cmd := &cobra.Command{
		Use:   "export DIR [CONFLICT…] [--file FILE]",
		Short: "Write both sides of conflicts to a tar archive",
		Long:  "Write both sides of the given conflicts, or of all, to a tar archive.\n" + conflictHelp,
		Args:  cobra.MinimumNArgs(1),
		RunE: onMount(func(cmd *cobra.Command, venus *control.Client, names []string) (err error) {
			var chosen []protocol.Conflict
			if len(names) == 0 {
				if chosen, err = listConflicts(cmd.Context(), venus, true); err != nil {
					return err
				}
			}
			for _, name := range names {
				c, err := findConflict(cmd.Context(), venus, name)
				if err != nil {
					return err
				}
				chosen = append(chosen, c)
			}
			return writeArchive(cmd, archive, func(w io.Writer) error { return conflicts.Export(cmd.Context(), venus.Chunks(), chosen, w) })
		}),
	}
	cmd.Flags().StringVarP(&archive, "file", "f", "-", "the new `file` to write, or - for standard output")
	return cmd
}
