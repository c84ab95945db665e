package cli

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/parse"
	"github.com/kubecoda/kubecoda/vice"
)

func newViceCommand() *cobra.Command {
	var (
		config    vice.Config
		transport transportFlags
		peers     string
	)
	cmd := &cobra.Command{
		Use:   "vice --data DIR --listen HOST:PORT [--id NAME --peers NAME=HOST:PORT,…]",
		Short: "Run a file server, or manage a group of them",
		Long: `Run one member of a volume storage group, in the foreground. On SIGTERM it stops within
5 s, and a leader hands over first. An empty member founds a group:

  with neither flag  of one, at once
  with --peers       when all the listed members answer, and all are empty
  with --join        only on "coda vice members found", under the same condition

Otherwise it waits for a leader to admit it. Start every member of a larger group with one
of these flags, or it would found a new group after losing its disk.

--peers never changes who is in a group that exists. A member dials another at the address
in its own --peers, or else at the one that the group has agreed on.

/healthz gives 200 once the store is open, and /readyz while the member votes, hears a
leader and is at most 10 s behind, contents included. Both answer without a quorum.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			config.TLSDir, config.Insecure = transport.TLSDir, transport.Insecure
			if config.Peers, err = parseMembers(peers); err != nil {
				return fmt.Errorf("--peers: %w", err)
			}
			server, err := vice.Start(config)
			if err != nil {
				return err
			}
			select {
			case <-cmd.Context().Done():
			case err = <-server.Failed():
			}
			return errors.Join(err, stopVice(server))
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&config.DataDir, "data", "", "`directory` that holds the volumes")
	flags.Var(newListenFlag(&config.Listen, ":7243", parse.VicePort), "listen", "`HOST:PORT` for nodes and for other members")
	flags.Var(newListenFlag(&config.MetricsListen, "", 8080), "metrics-listen", "`HOST:PORT` for /metrics, /readyz and /healthz, over plain HTTP")
	flags.StringVar(&config.ID, "id", "", "this member's `name`, which a restart can change (default: vice)")
	flags.StringVar(&peers, "peers", "", "all members, this one too, as `NAME=HOST:PORT,…`")
	flags.BoolVar(&config.Join, "join", false, "if empty, wait to be admitted instead of founding a group")
	flags.DurationVar(&config.UploadGrace, "upload-grace", vice.DefaultUploadGrace, "running time for which to keep contents that no commit has named, so that slow uploads can finish")
	flags.DurationVar(&config.ScrubInterval, "scrub-interval", vice.DefaultScrubInterval, "how often to check all data")
	transport.register(cmd)
	cmd.AddCommand(newViceMembersCommand(), newViceHandOverCommand(), newViceScrubCommand(), newViceRecoverCommand())
	return cmd
}

// stopVice closes server, but returns within stopTimeout. What is still under way then,
// such as a large commit or a write to a slow disk, ends as in a crash, which loses nothing.
func stopVice(server *vice.Server) error {
	const stopTimeout = 4 * time.Second
	closed := make(chan error, 1)
	go func() { closed <- server.Close() }()
	select {
	case err := <-closed:
		return err
	case <-time.After(stopTimeout):
		slog.Warn("Vice stops with work under way, which nodes will send again")
		return nil
	}
}

// parseMembers reads NAME=HOST:PORT,…
func parseMembers(text string) (map[string]string, error) {
	if text == "" {
		return nil, nil
	}
	members := map[string]string{}
	for _, member := range parse.List(text) {
		name, address, named := strings.Cut(member, "=")
		name = strings.TrimSpace(name)
		if !named {
			return nil, fmt.Errorf("%q is not a member; write it as NAME=HOST:PORT", member)
		}
		if _, twice := members[name]; twice {
			return nil, fmt.Errorf("member %q is listed twice", name)
		}
		address, err := parse.Address(address, parse.VicePort)
		if err != nil {
			return nil, err
		}
		members[name] = address
	}
	if len(members) == 0 {
		return nil, fmt.Errorf("%q names no member; write one as NAME=HOST:PORT", text)
	}
	return members, nil
}

func newViceRecoverCommand() *cobra.Command {
	var (
		dataDir   string
		confirmed bool
	)
	cmd := &cobra.Command{
		Use:   "recover --data DIR --accept-loss",
		Short: "Recover a group from its one surviving member",
		Long: `Make a stopped member the only voter of its group, when a majority is lost for good. Then
start it as before, and the others with empty directories: they join by themselves.

Commits that this member never got are lost, although nodes had synced them. Each node
notices that, and sends again what it has cached of them. The command names the files whose
contents the member lacks.

A member from before the recovery that does return stops as soon as it reaches this one,
and leaves its data alone.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !confirmed {
				return errors.New("recovery gives up the commits that only the other members have; if those are gone for good, add --accept-loss")
			}
			report, err := vice.Recover(cmd.Context(), dataDir, slog.Default())
			if err != nil {
				return err
			}
			writeProblems(cmd.OutOrStdout(), report)
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Recovered %s. Start this member, then the others with empty data directories.\n", count(report.Volumes, "volume"))
			return err
		},
	}
	cmd.Flags().StringVar(&dataDir, "data", "", "data `directory` of the surviving member")
	cmd.Flags().BoolVar(&confirmed, "accept-loss", false, "confirm that the other members are gone for good")
	_ = cmd.MarkFlagRequired("data") // the flag exists
	return cmd
}
