package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"reflect"
	"time"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/util/duration"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/cli/fleet"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/printable"
)

func (p *plugin) newStatusCommand() *cobra.Command {
	var (
		output outputFlag
		watch  bool
	)
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show every node's link, backlog, cache, hoard and conflicts",
		Long: `Show every node's link, backlog, cache, hoard and conflicts, from its CodaNode. LINK is
the worst of the node's volumes, or another state of the CodaNode, such as Silent.

With -o json, a node's figures are under "current", or under "lastReport" if it is silent.`,
		Args: cobra.NoArgs,
		RunE: p.on(func(cmd *cobra.Command, cluster *fleet.Fleet, _ []string) error {
			if watch {
				return cluster.Watch(cmd.Context(), showChanges(cmd.OutOrStdout(), output))
			}
			status, err := cluster.Status(cmd.Context())
			switch {
			case err != nil:
				return err
			case output.json:
				return writeJSON(cmd.OutOrStdout(), status)
			default:
				return printFleet(cmd.OutOrStdout(), status)
			}
		}),
	}
	output.register(cmd)
	cmd.Flags().BoolVarP(&watch, "watch", "w", false, "keep showing changes; with -o json, one line for each")
	return cmd
}

// showChanges redraws a terminal every time, since ages move. Anything else gets
// the status only when it has changed.
func showChanges(w io.Writer, output outputFlag) func(fleet.Status) error {
	redraw := !output.json && isTerminalFile(w)
	var last fleet.Status
	return func(status fleet.Status) error {
		if !redraw && reflect.DeepEqual(status, last) {
			return nil
		}
		last = status
		if output.json {
			return json.NewEncoder(w).Encode(status)
		}
		var screen bytes.Buffer
		if redraw {
			screen.WriteString("\x1b[H\x1b[2J")
		}
		if err := printFleet(&screen, status); err != nil {
			return err
		}
		_, err := fmt.Fprintln(w, &screen)
		return err
	}
}

func printFleet(w io.Writer, status fleet.Status) error {
	table := newTable(w)
	fmt.Fprintln(table, "GROUP\tSTATE\tMEMBERS")
	for _, group := range status.Groups {
		members := "-"
		if group.Members > 0 {
			members = fmt.Sprintf("%d of %d ready", group.ReadyMembers, group.Members)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\n", group.Name, group.State, members)
	}
	if len(status.Nodes) == 0 {
		fmt.Fprintln(table, "\nNo node has reported yet.")
		return table.Flush()
	}

	var notes bytes.Buffer
	fmt.Fprintln(table, "\nNODE\tLINK\tLAST CONTACT\tBACKLOG\tOLDEST\tCACHE\tHOARD\tCONFLICTS")
	for _, node := range status.Nodes {
		figures := "?\t?\t?\t?\t?"
		if f := node.Current; f != nil {
			figures = fmt.Sprintf("%s\t%s\t%s of %s\t%s\t%d", backlogOf(f), ago(f.PendingSince, "-"),
				byteCount(f.CacheBytes), byteCount(f.CacheLimit), coverageOf(f.Hoard), f.Conflicts)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", node.Name, node.State, ago(node.LastContact, "never"), figures)
		if node.LastReport != nil {
			fmt.Fprintf(&notes, "\n%s: its present state is unknown; when it last reported, its backlog was %s", node.Name, backlogOf(node.LastReport))
		} else if node.Reason != "" {
			fmt.Fprintf(&notes, "\n%s: %s", node.Name, printable.Line(node.Reason))
		}
	}
	if notes.Len() > 0 {
		fmt.Fprintln(table, &notes)
	}
	return table.Flush()
}

func backlogOf(f *fleet.Figures) string {
	if f.PendingRecords == 0 {
		return "empty"
	}
	return fmt.Sprintf("%d records (%s)", f.PendingRecords, byteCount(f.PendingBytes))
}

// coverageOf never rounds up to 100%, and says why something is missing.
func coverageOf(c *v1alpha1.Coverage) string {
	switch {
	case c == nil:
		return "-"
	case c.Reason == "":
		return "100%"
	}
	partial := hoardspec.Coverage{Tally: hoardspec.Tally{WantedBytes: c.WantedBytes, CachedBytes: c.CachedBytes}, Reason: hoardspec.Reason(c.Reason)}
	return fmt.Sprintf("%d%% (%s)", partial.Percent(), printable.Line(c.Reason))
}

// ago allows for a clock that is ahead of this one.
func ago(then time.Time, ifZero string) string {
	if then.IsZero() {
		return ifZero
	}
	return duration.HumanDuration(max(time.Since(then), 0)) + " ago"
}
