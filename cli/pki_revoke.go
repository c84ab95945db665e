package cli

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

func newPKIRevokeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "revoke NODE|NODE@SITE|*@SITE|admin:NAME --server ADDR",
		Short: "Refuse all certificates of a holder, at once and on open connections too",
		Long: `Refuse all certificates of a holder. None of its batches commits after this has returned.
Each member refuses its calls from the moment that it has applied the revocation, and closes
its connections within 5 s. Nodes learn of it with a volume's state, and refuse it as a peer.`,
		Args: arguments("HOLDER"),
	}
	return withVice(cmd, func(ctx context.Context, client *rpc.Client, args []string) error {
		if err := client.Revoke(ctx, args[0]); err != nil {
			return err
		}
		_, err := fmt.Fprintf(cmd.OutOrStdout(), "Revoked %s.\n", args[0])
		return err
	})
}

func newPKIReinstateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reinstate HOLDER --server ADDR",
		Short: "Accept those certificates of a revoked holder that were issued since",
		Args:  arguments("HOLDER"),
	}
	return withVice(cmd, func(ctx context.Context, client *rpc.Client, args []string) error {
		all, err := client.Revocations(ctx)
		if err != nil {
			return err
		}
		i := slices.IndexFunc(all, func(r protocol.Revocation) bool { return r.Holder == args[0] && !r.BySite })
		bySite := slices.ContainsFunc(all, func(r protocol.Revocation) bool { return r.Holder == args[0] && r.BySite && !r.Reinstated })
		switch {
		case bySite:
			return fmt.Errorf("%q is revoked by its own site; first take it from that cluster's revokedNodes", args[0])
		case i < 0:
			return fmt.Errorf("%q is not revoked; `coda pki revocations` lists those that are", args[0])
		}
		if err := client.Reinstate(ctx, args[0]); err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Reinstated %s, with certificates issued after %s.\n", args[0], date(time.Unix(0, all[i].Time)))
		return err
	})
}

func newPKIRevocationsCommand() *cobra.Command {
	type row struct {
		Holder     string    `json:"holder"`
		Revoked    time.Time `json:"revoked"`
		Reinstated bool      `json:"reinstated"`
		BySite     bool      `json:"bySite,omitempty"`
	}
	var output outputFlag
	cmd := &cobra.Command{Use: "revocations --server ADDR", Short: "List the revoked holders", Args: cobra.NoArgs}
	output.register(cmd)
	return withVice(cmd, func(ctx context.Context, client *rpc.Client, _ []string) error {
		all, err := client.Revocations(ctx)
		if err != nil {
			return err
		}
		rows := make([]row, len(all))
		for i, r := range all {
			rows[i] = row{r.Holder, time.Unix(0, r.Time).UTC(), r.Reinstated, r.BySite}
		}
		if output.json {
			return writeJSON(cmd.OutOrStdout(), rows)
		}
		table := newTable(cmd.OutOrStdout())
		fmt.Fprintln(table, "HOLDER\tREVOKED\tREFUSES")
		for _, r := range rows {
			refuses := "all certificates"
			if r.Reinstated {
				refuses = "those issued before"
			}
			if r.BySite {
				refuses += ", at its site's request"
			}
			fmt.Fprintf(table, "%s\t%s\t%s\n", r.Holder, date(r.Revoked), refuses)
		}
		return table.Flush()
	})
}
