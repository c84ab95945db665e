package cli

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/doctor"
	"github.com/kubecoda/kubecoda/internal/printable"
)

func newDoctorCommand() *cobra.Command {
	var (
		vice      serverFlags
		cacheDir  string
		cacheSize = sizeFlag(10 << 30)
		output    outputFlag
	)
	cmd := &cobra.Command{
		Use:   "doctor [--cache DIR] [--server ADDR[,ADDR…]] [--tls-dir DIR]",
		Short: "Check that this machine can mount volumes, and say what to do if not",
		Long: "Check the kernel and FUSE and, given the flags of `coda mount`, the cache's disk, the certificates and each\n" +
			"server. The exit status is 1 if a check fails; a warning is not a failure.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			findings := doctor.Examine(cmd.Context(), doctor.Config{
				CacheDir: cacheDir, CacheSize: int64(cacheSize), Servers: vice.addresses(), Security: vice.Security,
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
	cmd.Flags().StringSliceVar(&vice.servers, "server", nil, "Vice servers to try, as `HOST:PORT[,HOST:PORT…]`")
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
