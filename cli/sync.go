package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/control"
)

const syncTimeout = time.Minute

func newSyncCommand() *cobra.Command {
	var timeout time.Duration
	cmd := &cobra.Command{
		Use:   "sync DIR",
		Short: "Wait until Vice has this node's changes, and this node has seen the others'",
		Long: `Exit with 0 once Vice has every write so far, also those to files that are still open,
and this node sees every earlier commit. It fails while the cache keeps changes that
will never be sent, and says where they are.`,
		Args: arguments("DIR"),
		RunE: onMount(func(cmd *cobra.Command, venus *control.Client, _ []string) error {
			if timeout <= 0 {
				return errors.New("--timeout must be above zero")
			}
			return syncWithin(cmd.Context(), venus, timeout)
		}),
	}
	cmd.Flags().DurationVar(&timeout, "timeout", syncTimeout, "how long to wait")
	return cmd
}

// syncWithin says what stands in the way if the time runs out.
func syncWithin(ctx context.Context, venus *control.Client, timeout time.Duration) error {
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if _, err := control.Sync.Do(limited, venus, control.None{}); !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	status, err := control.GetStatus.Do(ctx, venus, control.None{})
	if err != nil {
		return err
	}
	text := fmt.Sprintf("not in sync after %s: %s, with %d records (%s) unsent", timeout, status.State, status.PendingRecords, byteCount(status.PendingBytes))
	if status.Reason != "" {
		text += ": " + status.Reason
	}
	if status.Damage != "" {
		text += "; " + status.Damage
	}
	return errors.New(text)
}

func newDisconnectCommand() *cobra.Command {
	return newSwitchCommand("disconnect", "Work as if Vice could not be reached, until reconnect or the next mount", control.Disconnect)
}

func newReconnectCommand() *cobra.Command {
	return newSwitchCommand("reconnect", "Undo disconnect, and try Vice now", control.Reconnect)
}

func newSwitchCommand(name, short string, call control.Call[control.None, control.None]) *cobra.Command {
	return &cobra.Command{
		Use: name + " DIR", Short: short, Args: arguments("DIR"),
		RunE: onMount(func(cmd *cobra.Command, venus *control.Client, _ []string) error {
			_, err := call.Do(cmd.Context(), venus, control.None{})
			return err
		}),
	}
}
