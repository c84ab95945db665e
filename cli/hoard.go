package cli

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/printable"
)

func newHoardCommand() *cobra.Command {
	return newGroup("hoard", "Say what must be cached for offline work, and see that it is",
		newHoardAddCommand(), newHoardDeleteCommand(), newHoardListCommand(), newHoardLoadCommand(),
		newHoardWalkCommand(), newHoardStatusCommand(), newHoardSpyCommand(), newHoardMissesCommand())
}

// onName is onMount for a path that need not exist. run gets it from the volume's root.
func onName(run func(cmd *cobra.Command, venus *control.Client, path string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		location, err := control.LocateName(args[0])
		if err != nil {
			return err
		}
		return run(cmd, control.At(location), cmp.Or(location.Path, "."))
	}
}

func newHoardAddCommand() *cobra.Command {
	var (
		entry hoardspec.Entry
		reach string
	)
	cmd := &cobra.Command{
		Use:   "add PATH",
		Short: "Keep a file, or a directory and all below it, in the cache",
		Long: `Keep a file, or a directory and all below it, in the cache.

PATH need not exist, and may lead through symlinks: the entry is about whatever has
that name from now on. It replaces one for the same path. Fetching starts at once,
and ` + "`coda hoard walk`" + ` waits for it.`,
		Args: arguments("PATH"),
		RunE: onName(func(cmd *cobra.Command, venus *control.Client, path string) error {
			var err error
			if entry.Reach, entry.Static, err = hoardspec.ParseReach(reach); err != nil {
				return fmt.Errorf("--%w", err)
			}
			if err := hoardspec.CheckPriority(entry.Priority); err != nil {
				return err
			}
			entry.Path = path
			_, err = control.EditHoard.Do(cmd.Context(), venus, []hoardspec.Command{{Verb: hoardspec.Add, Entry: entry}})
			return err
		}),
	}
	flags := cmd.Flags()
	flags.IntVar(&entry.Priority, "priority", hoardspec.DefaultPriority, "from 1 to 1000; the higher stays when not everything fits")
	flags.StringVar(&reach, "reach", "d+", "for a directory: d+ (descendants), c+ (children), d or c (only today's), or object (its listing)")
	flags.StringArrayVar(&entry.Include, "include", nil, "keep only the files that match a `glob`; may be repeated, or list several")
	flags.StringArrayVar(&entry.Exclude, "exclude", nil, "leave out the files and directories that match a `glob`; may be repeated, or list several")
	return cmd
}

func newHoardDeleteCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "delete PATH",
		Short: "Remove an entry; its files stay until their room is needed",
		Args:  arguments("PATH"),
		RunE: onName(func(cmd *cobra.Command, venus *control.Client, path string) error {
			report, err := control.GetHoard.Do(cmd.Context(), venus, control.None{})
			if err != nil {
				return err
			}
			for _, profile := range report.Profiles {
				switch {
				case !slices.ContainsFunc(profile.Entries, func(e hoardspec.EntryReport) bool { return e.Path == path }):
				case profile.Name != "":
					return fmt.Errorf("%q is an entry of the HoardProfile %s; edit that", path, profile.Name)
				default:
					_, err = control.EditHoard.Do(cmd.Context(), venus, []hoardspec.Command{{Verb: hoardspec.Delete, Entry: hoardspec.Entry{Path: path}}})
					return err
				}
			}
			return fmt.Errorf("the hoard has no entry for %q; `coda hoard list` shows those that it has", path)
		}),
	}
}

// listedEntry is a row of `coda hoard list`. Scripts depend on its JSON.
type listedEntry struct {
	hoardspec.Entry

	Profile string `json:"profile"`
	Scale   int    `json:"scale"`
}

func newHoardListCommand() *cobra.Command {
	var output outputFlag
	cmd := &cobra.Command{
		Use:   "list DIR",
		Short: "List the entries of a volume's hoard",
		Args:  arguments("DIR"),
		RunE: onMount(func(cmd *cobra.Command, venus *control.Client, _ []string) error {
			report, err := control.GetHoard.Do(cmd.Context(), venus, control.None{})
			if err != nil {
				return err
			}
			entries := []listedEntry{}
			for _, profile := range printableReport(report).Profiles {
				for _, e := range profile.Entries {
					entries = append(entries, listedEntry{Entry: e.Entry, Profile: profile.Name, Scale: profile.Scale})
				}
			}
			if output.json {
				return writeJSON(cmd.OutOrStdout(), entries)
			}
			table := newTable(cmd.OutOrStdout())
			if len(entries) == 0 {
				fmt.Fprintln(table, emptyHoard)
			} else {
				fmt.Fprintln(table, "PATH\tPRIORITY\tREACH\tPROFILE\tGLOBS")
			}
			for _, e := range entries {
				priority := hoardspec.Profile{Scale: e.Scale}.Scaled(e.Priority)
				fmt.Fprintf(table, "%s\t%d\t%s\t%s\t%s\n", e.Path, priority, cmp.Or(e.Expansion(), "object"), cmp.Or(e.Profile, "-"), describeGlobs(e.Entry))
			}
			return table.Flush()
		}),
	}
	output.register(cmd)
	return cmd
}

const emptyHoard = "Nothing is hoarded. `coda hoard add PATH` changes that."

func describeGlobs(e hoardspec.Entry) string {
	var parts []string
	if len(e.Include) > 0 {
		parts = append(parts, "only "+strings.Join(e.Include, ", "))
	}
	if len(e.Exclude) > 0 {
		parts = append(parts, "not "+strings.Join(e.Exclude, ", "))
	}
	return cmp.Or(strings.Join(parts, "; "), "-")
}

// printableReport makes the names in a report fit for a terminal and for JSON, in place.
func printableReport(report hoardspec.Report) hoardspec.Report {
	report.Detail = printable.Line(report.Detail)
	for i := range report.Profiles {
		p := &report.Profiles[i]
		p.Name, p.Detail = printable.Line(p.Name), printable.Line(p.Detail)
		for j := range p.Entries {
			e := &p.Entries[j]
			e.Path, e.Detail = printable.Name(e.Path), printable.Line(e.Detail)
			for _, globs := range [][]string{e.Include, e.Exclude, e.Unmatched} {
				for k, glob := range globs {
					globs[k] = printable.Line(glob)
				}
			}
		}
	}
	return report
}
