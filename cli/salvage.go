package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/control"
)

func newSalvageCommand() *cobra.Command {
	var from string
	cmd := &cobra.Command{
		Use:   "salvage DIR [--from VOLUME]",
		Short: "Bring what this node has of a lost volume into the one that has replaced it",
		Long: `Bring what this node has of a lost volume into the one that has replaced it: the files
that it had cached, and the changes that it had not sent. Run it on each node, once the
new volume has been imported.

Files are paired by path. What the new volume lacks is added, and where two files differ,
both are kept, as a conflict. It is safe to repeat.`,
		Args: arguments("DIR"),
		RunE: onMount(func(cmd *cobra.Command, venus *control.Client, _ []string) error {
			result, err := control.Salvage.Do(cmd.Context(), venus, from)
			if err != nil {
				return err
			}
			fmt.Fprintf(cmd.OutOrStdout(), "Vice has what this node had of the lost volume: %s.\n", count(int64(result.Objects), "object"))
			if result.IsStillMounted {
				fmt.Fprintln(cmd.OutOrStdout(), "This mount still shows the lost volume. Mount again to get the new one.")
			}
			return nil
		}),
	}
	cmd.Flags().StringVar(&from, "from", "", "the name of the lost `volume`, if the new one has another")
	return cmd
}
