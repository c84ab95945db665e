package cli

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/cli/doctor"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/printable"
)

func newDoctorCommand() *cobra.Command {
	var (
		vice      serverFlags
		cacheDir  string
		cacheSize = sizeFlag(control.DefaultCacheSize)
		output    outputFlag
	)
	cmd := &cobra.Command{
		Use:   "doctor [--cache DIR] [--server ADDR[,ADDR…]] [--tls-dir DIR]",
		Short: "Check that this machine can mount volumes, and say what to do if not",
		Long: `Check that this machine can mount volumes, and say what to do if not. A check whose
flag is missing is skipped. The exit status is 1 if one fails; a warning is not a failure.

  kernel       warns without FUSE passthrough: before Linux 6.9, or without root
  fuse         fails if /dev/fuse does not open, or this user cannot mount
  disk         fails if the cache's disk is remote, read-only, or out of room or inodes;
               warns if it is in memory, in a container's own files, or below --cache-size
  certificate  fails if it has expired, or does not match its key or its CA;
               warns in the last third of its life, and with --insecure
  server       fails if one is out of reach or refuses the certificate; warns without a quorum`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			findings := doctor.Examine(cmd.Context(), doctor.Config{
				CacheDir: cacheDir, CacheSize: int64(cacheSize), Servers: vice.servers, Security: vice.Security,
			})
			if output.json {
				err = writeJSON(cmd.OutOrStdout(), findings)
			} else {
				err = printFindings(cmd.OutOrStdout(), findings)
			}
			failed := 0
			for _, finding := range findings {
				if finding.Result == doctor.Failed {
					failed++
				}
			}
			if err == nil && failed > 0 {
				err = fmt.Errorf("%d of %d checks failed", failed, len(findings))
			}
			return err
		},
	}
	vice.transportFlags.register(cmd)
	output.register(cmd)
	cmd.Flags().Var(serversFlag(&vice.servers), "server", "Vice servers to try, as `HOST:PORT[,HOST:PORT…]`")
	cmd.Flags().StringVar(&cacheDir, "cache", "", "the `directory` that holds the cache, or will")
	cmd.Flags().Var(&cacheSize, "cache-size", "most that the cache may hold")
	return cmd
}

func printFindings(w io.Writer, findings []doctor.Finding) error {
	table := newTable(w)
	for _, f := range findings {
		fmt.Fprintf(table, "%s\t%s\t%s\n", f.Result, f.Check, printable.Line(f.Detail))
		if f.Advice != "" {
			fmt.Fprintf(table, "\t\t→ %s\n", printable.Line(f.Advice))
		}
	}
	return table.Flush()
}
