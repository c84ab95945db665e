package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"github.com/kubecoda/kubecoda/cli/conflicts"
	"github.com/kubecoda/kubecoda/cli/fleet"
	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

func (p *plugin) newConflictsCommand() *cobra.Command {
	route := new(viceRoute)
	place := conflictPlace{"VOLUME", func(writes bool, run conflictRun) func(*cobra.Command, []string) error {
		return p.on(func(cmd *cobra.Command, cluster *fleet.Fleet, args []string) error {
			volume, err := route.open(cmd.Context(), cluster, args[0], fleet.OpenOptions{Write: writes})
			if err != nil {
				return err
			}
			defer volume.Close()
			return run(cmd, remoteConflicts{volume}, args[1:])
		})
	}}
	group := p.newConflictsList("conflicts [VOLUME]", conflictsSummary, route)
	group.Long += `

These commands take the role edit or kubecoda-files-reader in the namespace, and "resolve" edit
or kubecoda-files-writer. For a volume of an external group, run them at the hub.`
	route.register(group)
	group.AddCommand(p.newConflictsList("list [VOLUME]", "List a volume's conflicts, or those of every volume that has open ones", route))
	for _, cmd := range place.commands() {
		cmd.Long, cmd.ValidArgsFunction = cmd.Long+volumeHelp, p.completeVolume
		group.AddCommand(cmd)
	}
	return group
}

// remoteConflicts is a conflictSource that needs no mount.
type remoteConflicts struct{ *transfer.Volume }

func (r remoteConflicts) Resolve(ctx context.Context, resolution protocol.Resolution) error {
	resolution.Node = "kubectl" // unless the certificate names the user
	return r.Volume.Resolve(ctx, resolution)
}

func (remoteConflicts) Paths(name string) []string {
	return []string{strings.TrimPrefix(path.Clean(name), "/")}
}

// volumeConflict is a conflict, and the NAMESPACE/NAME of its CodaVolume.
type volumeConflict struct {
	Volume string `json:"volume"`
	conflicts.Summary
}

func (p *plugin) newConflictsList(use, short string, route *viceRoute) *cobra.Command {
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
				found, err := listVolumeConflicts(cmd.Context(), cluster, volume, route, all)
				if listed = append(listed, found...); err != nil {
					failures = append(failures, fmt.Errorf("%s: %w", volume.Name, err))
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

// volumesToList returns the named volume, or those with open conflicts: in all namespaces
// if the user may see them and has named none, and otherwise in one.
func volumesToList(cmd *cobra.Command, cluster *fleet.Fleet, args []string) ([]fleet.Description, error) {
	ctx := cmd.Context()
	if len(args) > 0 {
		volume, err := cluster.Describe(ctx, args[0])
		return []fleet.Description{volume}, err
	}
	volumes, err := cluster.DescribeAll(ctx)
	if apierrors.IsForbidden(err) || cmd.Flags().Changed("namespace") {
		volumes, err = cluster.DescribeNamespace(ctx)
	}
	return slices.DeleteFunc(volumes, func(v fleet.Description) bool { return v.VolumeSummary == nil || v.Conflicts == 0 || v.Snapshot }), err
}

func listVolumeConflicts(ctx context.Context, cluster *fleet.Fleet, v fleet.Description, route *viceRoute, withResolved bool) (listed []volumeConflict, _ error) {
	volume, err := cluster.Open(ctx, v.Reference, fleet.OpenOptions{Servers: route.servers})
	if err != nil {
		return nil, err
	}
	defer volume.Close()
	found, err := listConflicts(ctx, remoteConflicts{volume}, withResolved)
	for _, c := range found {
		listed = append(listed, volumeConflict{v.Name, conflicts.Summarize(c)})
	}
	return listed, err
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
