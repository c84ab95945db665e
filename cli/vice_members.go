package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

func newViceMembersCommand() *cobra.Command {
	var output outputFlag
	cmd := &cobra.Command{
		Use:   "members --server ADDR",
		Short: "Show a group's members, its leader and their lag",
		Long: `Show a group's members, its leader and their lag: the commits that a member lacks, or
lacks the contents for.

After "members set" the leader takes one safe step at a time, across restarts and elections,
while writes go on. A new member is a Learner until it has all metadata and contents, and
then a Voter. One that is not wanted leaves when all the wanted ones vote and a majority of
them has caught up; a leader hands over first. It keeps running as an Outsider, and can be
added again with the data that it has.`,
		Args: cobra.NoArgs,
	}
	output.register(cmd)
	cmd.AddCommand(
		newMembersChangeCommand("set", "Change a group to exactly these 1, 3 or 5 members", (*rpc.Client).SetMembers),
		newMembersChangeCommand("found", "Found a group of empty members that were started with --join", (*rpc.Client).FoundGroup),
	)
	return withVice(cmd, func(ctx context.Context, client *rpc.Client, _ []string) error {
		group, err := client.Group(ctx)
		if err != nil {
			return err
		}
		if output.json {
			return writeJSON(cmd.OutOrStdout(), group)
		}
		return writeMembers(cmd.OutOrStdout(), group)
	})
}

func writeMembers(w io.Writer, group protocol.Group) error {
	table := newTable(w)
	fmt.Fprintln(table, "NAME\tADDRESS\tROLE\tREADY\tLAG\tFREE\tPROBLEM")
	for _, m := range group.Members {
		lag, free := "-", "-"
		if m.Reachable {
			lag, free = fmt.Sprint(m.Lag), byteCount(m.FreeBytes)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%t\t%s\t%s\t%s\n",
			printable.Line(m.Name), printable.Line(m.Address), printable.Line(string(m.Role)), m.Ready, lag, free, printable.Line(m.Problem))
	}
	if group.Leader == "" {
		fmt.Fprintln(table, "This member knows of no leader.")
	}
	return table.Flush()
}

func newMembersChangeCommand(verb, short string, change func(*rpc.Client, context.Context, map[string]string) error) *cobra.Command {
	var (
		servers serverFlags
		timeout time.Duration
	)
	cmd := &cobra.Command{Use: verb + " NAME=HOST:PORT[,…] --server ADDR", Short: short, Args: cobra.ExactArgs(1)}
	cmd.Flags().DurationVar(&timeout, "timeout", 10*time.Minute, "how long to wait for the change to end; it goes on regardless")
	return servers.connect(cmd, func(ctx context.Context, client *rpc.Client, args []string) error {
		members, err := parseMembers(args[0])
		if err == nil {
			err = change(client, ctx, members)
		}
		if err != nil || timeout == 0 {
			return err
		}
		group, err := awaitMembers(ctx, client, servers.Security, members, timeout)
		if err != nil {
			return fmt.Errorf("the change goes on, but cannot be watched: %w", err)
		}
		if err := writeMembers(cmd.OutOrStdout(), group); err != nil || group.Has(members) {
			return err
		}
		return errors.New("the group has yet to settle, and goes on trying; watch it with `coda vice members`")
	})
}

// awaitMembers returns the last state that it has seen, and fails if no member answers for
// long. It asks the members that stay, since one that has been removed hears no more news.
func awaitMembers(ctx context.Context, client *rpc.Client, security rpc.Security, members map[string]string, timeout time.Duration) (last protocol.Group, _ error) {
	const outage = 20 * time.Second
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for heard := time.Now(); ctx.Err() == nil; {
		group, err := client.Group(ctx)
		if err == nil {
			heard = time.Now()
		}
		if err != nil || group.Leader == "" {
			group, err = askGroup(ctx, slices.Collect(maps.Values(members)), security)
		}
		if err == nil {
			last, heard = group, time.Now()
		} else if time.Since(heard) > outage {
			return last, err
		}
		if last.Has(members) {
			break
		}
		select {
		case <-time.After(200 * time.Millisecond):
		case <-ctx.Done():
		}
	}
	return last, nil
}

func askGroup(ctx context.Context, servers []string, security rpc.Security) (protocol.Group, error) {
	client, err := rpc.Dial(ctx, servers, security)
	if err != nil {
		return protocol.Group{}, err
	}
	defer client.Close()
	return client.Group(ctx)
}

func newViceHandOverCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "hand-over NAME --server ADDR", Short: "Make a member the leader", Args: cobra.ExactArgs(1)}
	return withVice(cmd, func(ctx context.Context, client *rpc.Client, args []string) error {
		if err := client.HandOver(ctx, args[0]); err != nil {
			return err
		}
		_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s is the leader.\n", args[0])
		return err
	})
}

func newViceScrubCommand() *cobra.Command {
	var output outputFlag
	cmd := &cobra.Command{
		Use:   "scrub --server ADDR",
		Short: "Check, repair and tidy one member's data now",
		Long: `Check, repair and tidy one member's data now. By itself, a member verifies each chunk that
it stores or reads, and reads all its data once every --scrub-interval, at 32 MiB/s. With a
quorum it collects garbage hourly, when much has gathered, and when an upload needs room.

Collection keeps the contents of files, snapshots and conflict records; for 30 days, the
earlier versions of files whose resolver is MergeText; and, while there is room, whatever was
uploaded or asked about within --upload-grace and has yet to be committed.`,
		Args: cobra.NoArgs,
	}
	output.register(cmd)
	return withVice(cmd, func(ctx context.Context, client *rpc.Client, _ []string) error {
		scrub, err := client.Scrub(ctx)
		if err != nil {
			return err
		}
		if output.json {
			err = writeJSON(cmd.OutOrStdout(), scrub)
		} else {
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s: checked %s, found %d damaged, freed %s.\n",
				client.Server(), count(scrub.Chunks, "chunk"), scrub.Damaged, byteCount(scrub.FreedBytes))
		}
		if err == nil && scrub.Lost > 0 {
			err = fmt.Errorf("no member has %s whole; `coda fsck` names the files", count(scrub.Lost, "file version"))
		}
		return err
	})
}
