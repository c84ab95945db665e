package cli

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/cli/fleet"
	"github.com/kubecoda/kubecoda/internal/conflicts"
)

func (p *plugin) newConflictsCommand() *cobra.Command {
	var servers []string
	place := conflictPlace{"VOLUME", func(run conflictRun) func(*cobra.Command, []string) error {
		return p.on(func(cmd *cobra.Command, cluster *fleet.Fleet, args []string) error {
			volume, err := cluster.Volume(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return cluster.AtVice(cmd.Context(), volume, servers, func(remote fleet.Remote) error { return run(cmd, remote, args[1:]) })
		})
	}}
	group := p.newConflictsList("conflicts [VOLUME]", conflictsSummary, &servers)
	group.Long += `

These commands reach Vice through a port-forward, with the group's admin certificate. You must
be allowed to list Services, and in KubeCoda's namespace to read the Secret GROUP-admin and to
forward ports. For a volume of an external group, run them at the hub.`
	group.PersistentFlags().Var(serversFlag(&servers), "server", "reach Vice at `HOST:PORT`, and not through the API server")
	group.AddCommand(p.newConflictsList("list [VOLUME]", "List a volume's conflicts, or those of every volume that has open ones", &servers))
	for _, cmd := range place.commands() {
		cmd.Long, cmd.ValidArgsFunction = cmd.Long+volumeHelp, p.completeVolume
		group.AddCommand(cmd)
	}
	return group
}

// volumeConflict is a conflict, and the NAMESPACE/NAME of its CodaVolume.
type volumeConflict struct {
	Volume string `json:"volume"`
	conflicts.Summary
}

func (p *plugin) newConflictsList(use, short string, servers *[]string) *cobra.Command {
	var (
		output outputFlag
		all    bool
	)
	cmd := &cobra.Command{
		Use: use, Short: short, Long: short + ".\n" + volumeHelp, Args: cobra.MaximumNArgs(1), ValidArgsFunction: p.completeVolume,
		RunE: p.on(func(cmd *cobra.Command, cluster *fleet.Fleet, args []string) error {
			volumes, err := volumesToList(cmd, cluster, args)
			if err != nil {
				return err
			}
			// A group that is down does not hide the conflicts of the others.
			listed, failures := []volumeConflict{}, []error{}
			for _, volume := range volumes {
				name := volume.Namespace + "/" + volume.Name
				err := cluster.AtVice(cmd.Context(), &volume, *servers, func(remote fleet.Remote) error {
					found, err := listConflicts(cmd.Context(), remote, all)
					for _, c := range found {
						listed = append(listed, volumeConflict{name, conflicts.Summarize(c)})
					}
					return err
				})
				if err != nil {
					failures = append(failures, fmt.Errorf("%s: %w", name, err))
				}
			}
			switch {
			case len(listed) == 0 && len(failures) > 0:
			case output.json:
				err = writeJSON(cmd.OutOrStdout(), listed)
			default:
				err = printVolumeConflicts(cmd.OutOrStdout(), listed)
			}
			return errors.Join(append(failures, err)...)
		}),
	}
	output.register(cmd)
	cmd.Flags().BoolVar(&all, "all", false, "include those that someone has resolved")
	return cmd
}

func volumesToList(cmd *cobra.Command, cluster *fleet.Fleet, args []string) ([]v1alpha1.CodaVolume, error) {
	if len(args) == 0 {
		volumes, err := cluster.Volumes(cmd.Context())
		return slices.DeleteFunc(volumes, func(v v1alpha1.CodaVolume) bool {
			return v.Status.Conflicts == 0 || v.Spec.Snapshot || cmd.Flags().Changed("namespace") && v.NamespaceAccess(cluster.Namespace) == v1alpha1.NoAccess
		}), err
	}
	volume, err := cluster.Volume(cmd.Context(), args[0])
	if err != nil {
		return nil, err
	}
	return []v1alpha1.CodaVolume{*volume}, nil
}

func printVolumeConflicts(w io.Writer, listed []volumeConflict) error {
	if len(listed) == 0 {
		return printConflicts(w, nil)
	}
	table := newTable(w)
	fmt.Fprintln(table, "VOLUME\t"+conflictHeadings)
	for _, c := range listed {
		fmt.Fprintln(table, c.Volume+"\t"+conflictRow(c.Summary))
	}
	return table.Flush()
}
