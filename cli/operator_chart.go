package cli

import (
	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/controllers"
	"github.com/kubecoda/kubecoda/controllers/rollout"
)

func newRolloutCommand() *cobra.Command {
	var cfg rollout.Config
	cmd := &cobra.Command{
		Use:   "roll-out --namespace NAME",
		Short: "Run the nodes' DaemonSets, and be ready once the nodes that are online are up to date; the chart runs this",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if cfg.Kubernetes, err = connectKubernetes(); err != nil {
				return err
			}
			return rollout.Run(cmd.Context(), cfg)
		},
	}
	cmd.Flags().StringVar(&cfg.Namespace, "namespace", "", "namespace of the chart's PodTemplates")
	cmd.Flags().Var(newListenFlag(&cfg.ProbeAddress, ":8081", 8081), "probe-listen", "address of /healthz and /readyz")
	return cmd
}

func newPrepareUpgradeCommand() *cobra.Command {
	var namespace string
	cmd := &cobra.Command{
		Use:   "prepare-upgrade --namespace NAME",
		Short: "Bring the CRDs up to date; the chart runs this",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			kubernetes, err := connectKubernetes()
			if err != nil {
				return err
			}
			return controllers.PrepareUpgrade(cmd.Context(), kubernetes, namespace)
		},
	}
	cmd.Flags().StringVar(&namespace, "namespace", "", "namespace of the Helm release")
	_ = cmd.MarkFlagRequired("namespace") // the flag exists
	return cmd
}

func newCheckUnusedCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "check-unused",
		Short: "Fail if a pod has a volume or a node has unsent changes; the chart runs this before it is uninstalled",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			kubernetes, err := connectKubernetes()
			if err != nil {
				return err
			}
			return controllers.CheckUnused(cmd.Context(), kubernetes)
		},
	}
}
