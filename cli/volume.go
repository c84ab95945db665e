package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/parse"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/settings"
)

func newVolumeCommand() *cobra.Command {
	return newGroup("volume", "Manage the volumes of a volume storage group",
		newVolumeCreateCommand(), newVolumeListCommand(), newVolumeSetCommand(), newVolumeDeleteCommand(),
		newVolumeCloneCommand("snapshot", "Make a read-only copy of a volume as it is now, at once", true),
		newVolumeCloneCommand("clone", "Make a writable copy of a volume or snapshot, at once", false),
		newVolumeExportCommand(), newVolumeImportCommand())
}

// viceAction is what a command does once it has reached Vice.
type viceAction func(ctx context.Context, client *rpc.Client, args []string) error

// withVice gives cmd the flags that reach Vice, and makes it call run with a connection.
func withVice(cmd *cobra.Command, run viceAction) *cobra.Command {
	return new(serverFlags).connect(cmd, run)
}

// connect is withVice for a command that reads the flags itself too.
func (s *serverFlags) connect(cmd *cobra.Command, run viceAction) *cobra.Command {
	s.register(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := rpc.Dial(cmd.Context(), s.servers, s.Security)
		if err != nil {
			return err
		}
		defer client.Close()
		return run(cmd.Context(), client, args)
	}
	return cmd
}

func newVolumeCreateCommand() *cobra.Command {
	var changes settingsFlag
	cmd := &cobra.Command{
		Use:   "create NAME --server ADDR",
		Short: "Create an empty volume",
		Long: `Create an empty volume. The settings are those of a CodaVolume's spec, written like this:

  --set capacity=10Gi
  --set 'resolvers=*.log:Append,docs/**/*.md:MergeText'
  --set 'access=gpu-1:ReadWrite,*@ship-1:ReadOnly,*:None'

access names nodes as NAME, NAME@SITE, *@SITE or *, and the most exact entry counts. Without
*, the others have no access; without a list, every node may read and write.`,
		Args: cobra.ExactArgs(1),
	}
	changes.register(cmd)
	return withVice(cmd, func(ctx context.Context, client *rpc.Client, args []string) error {
		if _, err := client.CreateVolume(ctx, args[0], changes.apply(protocol.Settings{})); err != nil {
			return err
		}
		_, err := fmt.Fprintf(cmd.OutOrStdout(), "Created volume %s.\n", args[0])
		return err
	})
}

func newVolumeSetCommand() *cobra.Command {
	var changes settingsFlag
	cmd := &cobra.Command{Use: "set NAME --server ADDR --set KEY=VALUE", Short: "Change some of a volume's settings", Args: cobra.ExactArgs(1)}
	changes.register(cmd)
	_ = cmd.MarkFlagRequired("set") // the flag exists
	return withVice(cmd, func(ctx context.Context, client *rpc.Client, args []string) error {
		volume, err := client.Volume(ctx, args[0])
		if err != nil {
			return err
		}
		if _, err := client.UpdateVolume(ctx, args[0], changes.apply(volume.Settings)); err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Changed volume %s.\n", args[0])
		return err
	})
}

func newVolumeDeleteCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "delete NAME --server ADDR", Short: "Delete a volume and all its files", Args: cobra.ExactArgs(1)}
	return withVice(cmd, func(ctx context.Context, client *rpc.Client, args []string) error {
		if err := client.DeleteVolume(ctx, args[0]); err != nil {
			return err
		}
		_, err := fmt.Fprintf(cmd.OutOrStdout(), "Deleted volume %s.\n", args[0])
		return err
	})
}

func newVolumeCloneCommand(verb, short string, readOnly bool) *cobra.Command {
	cmd := &cobra.Command{
		Use:   verb + " SOURCE NAME --server ADDR",
		Short: short,
		Long: short + `.

It is a volume like any other, with SOURCE's files, settings and access list but not its
conflict records. They share their chunks on disk, and can be deleted in any order.`,
		Args: cobra.ExactArgs(2),
	}
	return withVice(cmd, func(ctx context.Context, client *rpc.Client, args []string) error {
		if _, err := client.CloneVolume(ctx, args[0], args[1], readOnly); err != nil {
			return err
		}
		_, err := fmt.Fprintf(cmd.OutOrStdout(), "Created volume %s, a %s of %s.\n", args[1], verb, args[0])
		return err
	})
}

// volumeRow is a volume as `coda volume list` shows it.
type volumeRow struct {
	Name      string             `json:"name"`
	ID        string             `json:"id"`
	Stamp     uint64             `json:"stamp"`
	Bytes     int64              `json:"bytes"`
	Objects   int64              `json:"objects"`
	Conflicts int64              `json:"conflicts"`
	Capacity  int64              `json:"capacity"`
	Resolvers string             `json:"resolvers"`
	Coherence protocol.Coherence `json:"coherence"`
	OnUpdate  protocol.OnUpdate  `json:"onUpdate"`
	WriteMode protocol.WriteMode `json:"writeMode"`
	Ordering  protocol.Ordering  `json:"ordering"`
	Locks     protocol.Locks     `json:"locks"`
	OnMiss    protocol.OnMiss    `json:"onMiss"`
	PeerFetch bool               `json:"peerFetch"`
	Access    string             `json:"access"`
	ReadOnly  bool               `json:"readOnly"`
	Origin    string             `json:"origin"`
}

func newVolumeListCommand() *cobra.Command {
	var output outputFlag
	cmd := &cobra.Command{Use: "list --server ADDR", Short: "List the volumes", Args: cobra.NoArgs}
	output.register(cmd)
	return withVice(cmd, func(ctx context.Context, client *rpc.Client, _ []string) error {
		volumes, err := client.Volumes(ctx)
		if err != nil {
			return err
		}
		rows := make([]volumeRow, len(volumes))
		for i, v := range volumes {
			s := v.Settings.WithDefaults()
			rows[i] = volumeRow{
				Name: v.Name, ID: v.ID.String(), Stamp: v.Stamp, Bytes: v.Bytes, Objects: v.Objects, Conflicts: v.Conflicts,
				Capacity: s.Capacity, Resolvers: settings.FormatResolvers(s.Resolvers), ReadOnly: v.ReadOnly, Origin: v.Origin,
				Coherence: s.Coherence, OnUpdate: s.OnUpdate, WriteMode: s.WriteMode, Ordering: s.Ordering, Locks: s.Locks, OnMiss: s.OnMiss,
				PeerFetch: !s.NoPeerFetch, Access: settings.FormatAccess(s.Access),
			}
		}
		if output.json {
			return writeJSON(cmd.OutOrStdout(), rows)
		}
		return writeVolumes(cmd.OutOrStdout(), rows)
	})
}

func writeVolumes(w io.Writer, rows []volumeRow) error {
	table := newTable(w)
	fmt.Fprintln(table, "NAME\tUSED\tCAPACITY\tOBJECTS\tCONFLICTS\tORIGIN\tRESOLVERS")
	for _, row := range rows {
		capacity := parse.Unlimited
		if row.Capacity > 0 {
			capacity = byteCount(row.Capacity)
		}
		origin := "-"
		if row.ReadOnly && row.Origin != "" {
			origin = "snapshot of " + printable.Line(row.Origin)
		} else if row.Origin != "" {
			origin = "clone of " + printable.Line(row.Origin)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%d\t%d\t%s\t%s\n",
			row.Name, byteCount(row.Bytes), capacity, row.Objects, row.Conflicts, origin, printable.Line(row.Resolvers))
	}
	return table.Flush()
}
