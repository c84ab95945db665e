package cli

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/cli/fleet"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/printable"
)

func (p *plugin) newHoardCommand() *cobra.Command {
	hoard := p.newHoardView("hoard", "See and choose what nodes keep for when they are offline", printHoardNodes)
	hoard.Args = cobra.NoArgs
	hoard.AddCommand(
		p.newHoardView("status [PROFILE]", "Show how much of each profile each node has", printHoardNodes),
		p.newHoardView("list [PROFILE]", "List the profiles' entries", printHoardEntries),
		p.newHoardAddCommand(),
		p.newHoardDeleteCommand(),
		p.newHoardWaitCommand(),
	)
	return hoard
}

func (p *plugin) newHoardView(use, short string, show func(io.Writer, fleet.Hoard)) *cobra.Command {
	var (
		output outputFlag
		all    bool
	)
	cmd := &cobra.Command{
		Use: use, Short: short, Args: cobra.MaximumNArgs(1),
		RunE: p.on(func(cmd *cobra.Command, cluster *fleet.Fleet, args []string) error {
			hoards, err := cluster.Hoards(cmd.Context(), all)
			if err != nil {
				return err
			}
			if len(args) > 0 {
				if hoards = slices.DeleteFunc(hoards, func(h fleet.Hoard) bool { return h.Name != args[0] }); len(hoards) == 0 {
					return fmt.Errorf("there is no HoardProfile %q", args[0])
				}
			}
			if output.json {
				return writeJSON(cmd.OutOrStdout(), hoards)
			}
			table := newTable(cmd.OutOrStdout())
			if len(hoards) == 0 {
				fmt.Fprintln(table, "No HoardProfiles. `kubectl coda hoard add VOLUME PATH` makes one.")
			}
			for _, h := range hoards {
				fmt.Fprintf(table, "%s/%s, of %s, on %s: %s\n", h.Namespace, h.Name, h.Volume,
					printable.Line(cmp.Or(labels.Set(h.NodeSelector).String(), "every node")), printable.Line(h.Message))
				show(table, h)
			}
			return table.Flush()
		}),
	}
	output.register(cmd)
	cmd.Flags().BoolVarP(&all, "all-namespaces", "A", false, "show the profiles of every namespace")
	return cmd
}

func printHoardNodes(table io.Writer, h fleet.Hoard) {
	if len(h.Nodes) > 0 {
		fmt.Fprintln(table, "  NODE\tSTATE\tCOVERAGE\tFILES\tSIZE\tDETAIL")
	}
	for _, n := range h.Nodes {
		figures := "?\t?\t?\t"
		if n.State != v1alpha1.CoveragePending && n.State != v1alpha1.CoverageSilent {
			figures = fmt.Sprintf("%s\t%d of %d\t%s of %s\t%s", coverageOf(&n.Coverage), n.CachedFiles, n.WantedFiles,
				byteCount(n.CachedBytes), byteCount(n.WantedBytes), printable.Line(joinNotes(n.Detail, describeUnguaranteed(n.UnguaranteedBytes), n.Warning)))
		}
		fmt.Fprintf(table, "  %s\t%s\t%s\n", n.Name, n.State, figures)
	}
}

func printHoardEntries(table io.Writer, h fleet.Hoard) {
	fmt.Fprintln(table, "  PATH\tPRIORITY\tREACH")
	for _, e := range h.Entries {
		reach := e.Reach
		if e.Static {
			reach += ", static"
		}
		if len(e.Include) > 0 {
			reach += fmt.Sprintf(", only %q", e.Include)
		}
		if len(e.Exclude) > 0 {
			reach += fmt.Sprintf(", not %q", e.Exclude)
		}
		fmt.Fprintf(table, "  %s\t%d\t%s\n", printable.Name(e.Path), e.Priority, reach)
	}
}

// newHoardEdit returns a command that changes one path of a profile.
func (p *plugin) newHoardEdit(verb, short string, edit func(cmd *cobra.Command, cluster *fleet.Fleet, target fleet.Target, path string) error) *cobra.Command {
	var profile string
	cmd := &cobra.Command{
		Use: verb + " VOLUME PATH", Short: short,
		Long: short + ". PATH starts at the volume's root.\n" +
			"The first path makes the HoardProfile, and it goes with the last.\n" + volumeHelp,
		Args: arguments("VOLUME", "PATH"), ValidArgsFunction: p.completeVolume,
		RunE: p.on(func(cmd *cobra.Command, cluster *fleet.Fleet, args []string) error {
			path, err := hoardspec.CleanPath(args[1])
			if err != nil {
				return err
			}
			return edit(cmd, cluster, fleet.Target{Volume: args[0], Profile: profile}, path)
		}),
	}
	cmd.Flags().StringVar(&profile, "profile", "", "the HoardProfile's `name`, if it is not the volume's")
	return cmd
}

func (p *plugin) newHoardAddCommand() *cobra.Command {
	var (
		entry    hoardspec.Entry
		selector map[string]string
	)
	cmd := p.newHoardEdit("add", "Keep a path, and all below it, on nodes", func(cmd *cobra.Command, cluster *fleet.Fleet, target fleet.Target, path string) error {
		entry.Path = path
		if err := hoardspec.CheckPriority(entry.Priority); err != nil {
			return err
		}
		entry, err := entry.Complete()
		if err != nil {
			return err
		}
		// JSON would put other characters in the place of such bytes.
		if !utf8.ValidString(path) {
			return fmt.Errorf("a HoardProfile cannot name %q, which is not UTF-8; add its directory", path)
		}
		name, err := cluster.AddToHoard(cmd.Context(), target,
			v1alpha1.HoardEntry{Path: path, Priority: int32(entry.Priority), Include: entry.Include, Exclude: entry.Exclude}, selector)
		if err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "HoardProfile %s has %s. To wait until the nodes do:\n  kubectl wait --for=condition=Hoarded --namespace %s hoardprofile/%[1]s\n",
			name, printable.Name(path), cluster.Namespace)
		return err
	})
	cmd.Flags().IntVar(&entry.Priority, "priority", hoardspec.DefaultPriority, "from 1 to 1000; the higher stays when not everything fits")
	cmd.Flags().StringArrayVar(&entry.Include, "include", nil, "keep only the files that match this `glob` (repeatable)")
	cmd.Flags().StringArrayVar(&entry.Exclude, "exclude", nil, "leave out what matches this `glob` (repeatable)")
	cmd.Flags().StringToStringVarP(&selector, "selector", "l", nil, "labels that the nodes must have; without any, every node")
	return cmd
}

func (p *plugin) newHoardDeleteCommand() *cobra.Command {
	return p.newHoardEdit("delete", "Stop keeping a path", func(cmd *cobra.Command, cluster *fleet.Fleet, target fleet.Target, path string) error {
		name, err := cluster.DeleteFromHoard(cmd.Context(), target, path)
		if err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "HoardProfile %s no longer has %s.\n", name, printable.Name(path))
		return err
	})
}
