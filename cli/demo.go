package cli

import (
	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/cli/internal/demo"
)

func newDemoCommand() *cobra.Command {
	var keep bool
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Show two nodes through an outage, a conflict and convergence",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return demo.Run(cmd.Context(), cmd.OutOrStdout(), keep) },
	}
	cmd.Flags().BoolVar(&keep, "keep", false, "leave both nodes mounted to play with, until Ctrl-C")
	return cmd
}
