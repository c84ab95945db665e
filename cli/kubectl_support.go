package cli

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/cli/fleet"
	"github.com/kubecoda/kubecoda/cli/internal/support"
)

func (p *plugin) newSupportBundleCommand() *cobra.Command {
	var (
		bundle bundleFlags
		nodes  []string
	)
	cmd := &cobra.Command{
		Use:   "support-bundle",
		Short: "Gather the cluster's state into an archive, to send with a report of a fault",
		Long: `Gather the cluster's state into an archive, to send with a report of a fault: KubeCoda's
resources, pods, Events and logs, its claims and the Nodes, as far as you may read them. It
never asks for a Secret or a ConfigMap.

From up to ten nodes it takes the logs, and what "coda support-bundle" gathers in the plugin's
pod. Those that are not well come first; --node chooses others. For a node that is offline,
run that command there.` + bundleHelp,
		Args: cobra.NoArgs,
		RunE: p.on(func(cmd *cobra.Command, cluster *fleet.Fleet, _ []string) error {
			return bundle.write(cmd, func(b *support.Bundle) { cluster.Gather(cmd.Context(), b, nodes) })
		}),
	}
	bundle.register(cmd, 40*time.Second)
	cmd.Flags().StringSliceVar(&nodes, "node", nil, "gather from the node with this `name` (repeatable)")
	_ = cmd.RegisterFlagCompletionFunc("node", p.completeNode) // the flag exists
	return cmd
}
