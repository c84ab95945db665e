package cli

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/cli/fleet"
	"github.com/kubecoda/kubecoda/internal/printable"
)

func (p *plugin) newVolumesCommand() *cobra.Command {
	var (
		output        outputFlag
		allNamespaces bool
	)
	cmd := &cobra.Command{
		Use:   "volumes",
		Short: "List a namespace's volumes, with their claims, used bytes and files",
		Long: `List the volumes that a namespace has or may use, with their claims, used bytes and files.
FILES counts directories and links too. The figures are the operator's: they follow a change
within about 20 s, and a volume that keeps changing every five minutes. "du" asks Vice itself.`,
		Args: cobra.NoArgs,
		RunE: p.on(func(cmd *cobra.Command, cluster *fleet.Fleet, _ []string) error {
			list, namespace := cluster.DescribeNamespace, cluster.Namespace
			if allNamespaces {
				list, namespace = cluster.DescribeAll, ""
			}
			// What is known is shown even if the operator does not answer about the rest.
			switch volumes, err := list(cmd.Context()); {
			case err != nil && len(volumes) == 0:
				return err
			case output.json:
				return errors.Join(writeJSON(cmd.OutOrStdout(), volumes), err)
			default:
				return errors.Join(printClusterVolumes(cmd.OutOrStdout(), volumes, namespace), err)
			}
		}),
	}
	output.register(cmd)
	cmd.Flags().BoolVarP(&allNamespaces, "all-namespaces", "A", false, "list the volumes of all namespaces")
	return cmd
}

// printClusterVolumes leaves namespace out of names, which can then be typed as they are.
func printClusterVolumes(w io.Writer, volumes []fleet.Description, namespace string) error {
	table, notes := newTable(w), new(bytes.Buffer)
	switch {
	case len(volumes) > 0:
		fmt.Fprintln(table, "CLAIM\tVOLUME\tSTATE\tUSED\tCAPACITY\tFILES\tCONFLICTS")
	case namespace == "":
		fmt.Fprintln(table, "No volumes.")
	default:
		fmt.Fprintf(table, "No volumes in namespace %s.\n", namespace)
	}
	for _, v := range volumes {
		var claims []string
		for _, claim := range v.Claims {
			claims = append(claims, strings.TrimPrefix(claim, namespace+"/"))
		}
		claim := cmp.Or(strings.Join(claims, ","), "-")
		if v.VolumeSummary == nil {
			fmt.Fprintf(table, "%s\t?\t?\t?\t?\t?\t?\n", claim)
			fmt.Fprintf(notes, "\n%s: %s", claim, printable.Line(v.Reason))
			continue
		}
		used, files, capacity := "?", "?", "unlimited"
		if v.Usage != nil {
			used, files = byteCount(v.Usage.Bytes), strconv.FormatInt(v.Usage.Files, 10)
		}
		if v.Snapshot {
			capacity = "snapshot"
		} else if v.CapacityBytes > 0 {
			capacity = byteCount(v.CapacityBytes)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%d\n", claim, strings.TrimPrefix(v.Name, namespace+"/"), v.State, used, capacity, files, v.Conflicts)
	}
	if notes.Len() > 0 {
		fmt.Fprintln(table, notes)
	}
	return table.Flush()
}
