package cli

import (
	"fmt"
	"io"
	"log/slog"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/vice"
)

func newFsckCommand() *cobra.Command {
	var (
		dataDir string
		output  outputFlag
	)
	cmd := &cobra.Command{
		Use:   "fsck --data DIR",
		Short: "Check the data of a stopped server; exit with 0 if it is sound",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			report, err := vice.Check(cmd.Context(), dataDir, slog.Default())
			if err != nil {
				return err
			}
			out, problems := cmd.OutOrStdout(), int64(len(report.Problems))+report.Unlisted
			if output.json {
				err = writeJSON(out, report)
			} else {
				writeProblems(out, report)
				_, err = fmt.Fprintf(out, "Checked %s, %s and %s; digest %s.\n",
					count(report.Volumes, "volume"), count(report.Objects, "object"), count(report.Chunks, "chunk"), report.Digest)
			}
			if problems > 0 {
				return fmt.Errorf("%q has %s", dataDir, count(problems, "problem"))
			}
			return err
		},
	}
	cmd.Flags().StringVar(&dataDir, "data", "", "a server's data `directory`")
	_ = cmd.MarkFlagRequired("data") // the flag exists
	output.register(cmd)
	return cmd
}

func writeProblems(w io.Writer, report vice.Report) {
	for _, problem := range report.Problems {
		fmt.Fprintln(w, printable.Line(problem))
	}
	if report.Unlisted > 0 {
		fmt.Fprintf(w, "… and %d more\n", report.Unlisted)
	}
}

// count returns "1 volume" or "2 volumes".
func count(n int64, noun string) string { return english.Plural(int(n), noun, "") }
