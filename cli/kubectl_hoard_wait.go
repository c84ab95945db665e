package cli

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/cli/fleet"
	"github.com/kubecoda/kubecoda/internal/printable"
)

func (p *plugin) newHoardWaitCommand() *cobra.Command {
	var (
		timeout time.Duration
		noSync  bool
	)
	cmd := &cobra.Command{
		Use:   "wait PROFILE",
		Short: "Wait until a profile's nodes have all that has been published so far",
		Long: "Wait until a profile's nodes have all that has been published so far. The nodes whose pods write to the\n" +
			"volume first send their changes. The command then gives the profile a new spec.refresh, and waits for the\n" +
			"condition Hoarded. If the time runs out, the exit status is 1, and the nodes go on fetching.",
		Args: arguments("PROFILE"),
		RunE: p.on(func(cmd *cobra.Command, cluster *fleet.Fleet, args []string) error {
			if timeout <= 0 {
				return errors.New("--timeout must be above zero")
			}
			deadline := time.Now().Add(timeout)
			profile, err := cluster.Profile(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			if !noSync {
				if err := cluster.SyncWriters(cmd.Context(), profile, deadline); err != nil {
					return fmt.Errorf("%w; to wait only for what Vice has already, give --no-sync", err)
				}
			}
			message, err := cluster.AwaitHoard(cmd.Context(), profile, deadline, func(message string) {
				fmt.Fprintln(cmd.ErrOrStderr(), printable.Line(message))
			})
			if err != nil {
				return err
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), printable.Line(message))
			return err
		}),
	}
	cmd.Flags().DurationVar(&timeout, "timeout", 10*time.Minute, "how long to wait")
	cmd.Flags().BoolVar(&noSync, "no-sync", false, "ask no node to send its changes; asking takes the right to patch CodaNodes")
	return cmd
}
