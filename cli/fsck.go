package cli

import (
	"context"
	"fmt"
	"io"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/venus"
	"github.com/kubecoda/kubecoda/vice"
)

// findings are what a check has to say, of whichever directory.
type findings struct {
	report   any
	problems []string
	unlisted int64
	summary  string
}

func newFsckCommand() *cobra.Command {
	var (
		dataDir, cacheDir string
		output            outputFlag
	)
	cmd := &cobra.Command{
		Use:   "fsck --data DIR | --cache DIR",
		Short: "Check the data of a stopped server, or the cache of a stopped node; exit with 0 if it is sound",
		Long: `Check the data of a stopped server, or the cache of a stopped node. The exit status is 0
if it is sound, which it is after a crash or a loss of power.

--data checks the log, every volume's tree, every chunk, and that each file's contents are
there. Members in the same state print the same digest. If no member has a file's
contents, writing the same bytes to the volume again repairs it.

--cache checks the store's indexes and the change log against each other, each clean copy
against its hash, and each unsent one against its length.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			check, dir := checkData, dataDir
			if cmd.Flags().Changed("cache") {
				check, dir = checkCache, cacheDir
			}
			found, err := check(cmd.Context(), dir)
			if err != nil {
				return err
			}
			out := cmd.OutOrStdout()
			if output.json {
				err = writeJSON(out, found.report)
			} else {
				found.write(out)
				_, err = fmt.Fprintln(out, found.summary)
			}
			if problems := int64(len(found.problems)) + found.unlisted; problems > 0 {
				return fmt.Errorf("%q has %s", dir, count(problems, "problem"))
			}
			return err
		},
	}
	cmd.Flags().StringVar(&dataDir, "data", "", "a server's data `directory`")
	cmd.Flags().StringVar(&cacheDir, "cache", "", "a node's cache `directory`")
	cmd.MarkFlagsOneRequired("data", "cache")
	cmd.MarkFlagsMutuallyExclusive("data", "cache")
	output.register(cmd)
	return cmd
}

func checkData(ctx context.Context, dir string) (findings, error) {
	r, err := vice.Check(ctx, dir, slog.Default())
	summary := fmt.Sprintf("Checked %s, %s and %s; digest %s.", count(r.Volumes, "volume"), count(r.Objects, "object"), count(r.Chunks, "chunk"), r.Digest)
	return findings{r, r.Problems, r.Unlisted, summary}, err
}

func checkCache(ctx context.Context, dir string) (findings, error) {
	r, err := venus.Check(ctx, dir, slog.Default())
	summary := fmt.Sprintf("Checked %s, %s, %s and %s.",
		count(r.Volumes, "volume"), count(r.Objects, "object"), count(r.Files, "cached file"), count(r.PendingRecords, "unsent change"))
	if r.Unsettled > 0 {
		summary += fmt.Sprintf(" A crash has left %s for the next start to see to.", count(r.Unsettled, "file"))
	}
	return findings{r, r.Problems, r.Unlisted, summary}, err
}

func writeProblems(w io.Writer, report vice.Report) {
	findings{problems: report.Problems, unlisted: report.Unlisted}.write(w)
}

// write lists the problems.
func (f findings) write(w io.Writer) {
	for _, problem := range f.problems {
		fmt.Fprintln(w, printable.Line(problem))
	}
	if f.unlisted > 0 {
		fmt.Fprintf(w, "… and %d more\n", f.unlisted)
	}
}
