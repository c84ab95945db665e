package cli

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/cli/fleet"
)

func (p *plugin) newSyncCommand() *cobra.Command {
	var (
		node         string
		timeout      time.Duration
		allowWriters bool
	)
	cmd := &cobra.Command{
		Use:   "sync --node NAME",
		Short: "Have a node send its changes, and say whether it is safe to retire",
		Long: "Have a node send its changes, and say whether it is safe to retire. That takes an answer from the node\n" +
			"itself that Vice has everything, and no pod there that can write more. Otherwise the exit status is 1.",
		Args: cobra.NoArgs,
		RunE: p.on(func(cmd *cobra.Command, cluster *fleet.Fleet, _ []string) error {
			if timeout <= 0 {
				return errors.New("--timeout must be above zero")
			}
			answer, err := cluster.Sync(cmd.Context(), node, timeout)
			if err != nil {
				return err
			}
			verdict, err := judge(answer, timeout, allowWriters)
			if err != nil {
				return fmt.Errorf("%s is not safe to retire: %w", node, err)
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), verdict)
			return err
		}),
	}
	cmd.Flags().StringVar(&node, "node", "", "the node's `name`")
	cmd.Flags().DurationVar(&timeout, "timeout", time.Minute, "how long to wait for its answer")
	cmd.Flags().BoolVar(&allowWriters, "allow-writers", false, "succeed once the changes so far are sent, although pods can make more")
	_, _ = cmd.MarkFlagRequired("node"), cmd.RegisterFlagCompletionFunc("node", p.completeNode) // the flag exists
	return cmd
}

func judge(answer fleet.Answer, timeout time.Duration, allowWriters bool) (string, error) {
	figures := cmp.Or(answer.Current, answer.LastReport)
	switch {
	case figures == nil:
		return "", fmt.Errorf("it has not answered in %s, and has never reported", timeout)
	case !answer.Answered:
		return "", fmt.Errorf("it has not answered in %s; when it last reported, %s, its backlog was %s", timeout, ago(answer.LastContact, ""), backlogOf(figures))
	case answer.Error != "":
		return "", errors.New(answer.Error)
	case len(answer.Writable) > 0 && !allowWriters:
		return "", fmt.Errorf("its changes so far are sent, but its pods can write to %s; drain it, and ask again", strings.Join(answer.Writable, ", "))
	case figures.PendingRecords > 0 && !allowWriters:
		return "", fmt.Errorf("since it was asked, its backlog has grown to %s; ask again", backlogOf(figures))
	case len(answer.Writable) > 0 || figures.PendingRecords > 0:
		return fmt.Sprintf("Vice has the changes that were made on %s until now.", answer.Name), nil
	}
	return fmt.Sprintf("%s is safe to retire: Vice has all its changes, and no pod there can write.", answer.Name), nil
}
