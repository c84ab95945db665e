package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/printable"
)

func newHoardWalkCommand() *cobra.Command {
	var timeout time.Duration
	cmd := &cobra.Command{
		Use:   "walk DIR",
		Short: "Wait until the hoard is cached, or say why it cannot be",
		Long: `Wait until the hoard is cached, or say why it cannot be.

The exit code is 0 only if every entry leads somewhere, each --include list leaves a file, and
the node has the newest version that it knows of all its files. Any glob that has matched
nothing is named. Venus goes on hoarding if this command is stopped.

A walk knows what the node's callback has told it, and says so if Vice is out of reach. To
be sure of all that other nodes have committed, run "coda sync" first.`,
		Args: arguments("DIR"),
		RunE: onMount(func(cmd *cobra.Command, venus *control.Client, _ []string) error {
			return walkHoard(cmd, venus, timeout)
		}),
	}
	cmd.Flags().DurationVar(&timeout, "timeout", 0, "give up after this long (default: never)")
	return cmd
}

func walkHoard(cmd *cobra.Command, venus *control.Client, timeout time.Duration) error {
	ctx, stop := context.WithCancel(cmd.Context())
	defer stop()
	if timeout > 0 {
		defer time.AfterFunc(timeout, stop).Stop()
	}
	shown := make(chan struct{})
	go func() {
		defer close(shown)
		showHoarding(ctx, cmd, venus)
	}()
	report, err := control.WalkHoard.Do(ctx, venus, control.None{})
	// Another node may have changed something between the walk's end and its report.
	for err == nil && report.Reason == hoardspec.Fetching {
		if report, err = control.WalkHoard.Do(ctx, venus, control.None{}); report.Reason == hoardspec.Fetching {
			time.Sleep(progressEvery)
		}
	}
	stop()
	<-shown
	if errors.Is(err, context.Canceled) && cmd.Context().Err() == nil {
		report, err = control.GetHoard.Do(cmd.Context(), venus, control.None{})
	}
	warnOfHoard(cmd.ErrOrStderr(), report)
	switch {
	case err != nil:
		return err
	case report.Reason != "":
		return fmt.Errorf("the hoard is not all cached (%s): %s", describeTally(report.Tally), describeReason(report.Coverage))
	case len(report.Profiles) == 0:
		_, err = fmt.Fprintln(cmd.OutOrStdout(), emptyHoard)
	default:
		err = printHoarded(cmd, venus, report.Tally)
	}
	return err
}

// warnOfHoard names the globs that match nothing, and says how much of a whole hoard may be evicted.
func warnOfHoard(w io.Writer, report hoardspec.Report) {
	for _, profile := range report.Profiles {
		for _, warning := range profile.Warnings() {
			fmt.Fprintf(w, "Warning: %s.\n", printable.Line(warning))
		}
	}
	if report.UnguaranteedBytes > 0 && report.Reason == "" {
		fmt.Fprintf(w, "Warning: %s, as hoards are guaranteed only three quarters of the cache. Enlarge it, or narrow the hoard.\n", describeUnguaranteed(report.UnguaranteedBytes))
	}
}

func describeUnguaranteed(bytes int64) string {
	if bytes == 0 {
		return ""
	}
	return fmt.Sprintf("up to %s may be evicted", byteCount(bytes))
}

// joinNotes joins those notes that are not empty.
func joinNotes(notes ...string) string {
	return strings.Join(slices.DeleteFunc(notes, func(note string) bool { return note == "" }), "; ")
}

func printHoarded(cmd *cobra.Command, venus *control.Client, tally hoardspec.Tally) error {
	status, err := control.GetStatus.Do(cmd.Context(), venus, control.None{})
	if err != nil {
		return err
	}
	text := fmt.Sprintf("The hoard is cached: %s.", describeTally(tally))
	if status.State == control.Disconnected {
		text += " Vice is out of reach, and may have newer files."
	}
	_, err = fmt.Fprintln(cmd.OutOrStdout(), text)
	return err
}

const progressEvery = 200 * time.Millisecond

func newByteBar(w io.Writer, total int64) *progressbar.ProgressBar {
	return progressbar.NewOptions64(total, progressbar.OptionSetWriter(w),
		progressbar.OptionShowBytes(true), progressbar.OptionShowCount(), progressbar.OptionUseIECUnits(true), progressbar.OptionClearOnFinish())
}

// showHoarding keeps a progress bar on a terminal until ctx ends.
func showHoarding(ctx context.Context, cmd *cobra.Command, venus *control.Client) {
	if !isTerminalFile(cmd.ErrOrStderr()) {
		return
	}
	bar := newByteBar(cmd.ErrOrStderr(), 1)
	defer bar.Finish() //nolint:errcheck // it is only for show
	for {
		select {
		case <-time.After(progressEvery):
		case <-ctx.Done():
			return
		}
		if report, err := control.GetHoard.Do(ctx, venus, control.None{}); err == nil {
			bar.Describe(fmt.Sprintf("%d of %s", report.CachedFiles, count(report.WantedFiles, "file")))
			bar.ChangeMax64(report.WantedBytes + 1) // a bar that has been full stays so
			_ = bar.Set64(report.CachedBytes)       // it is only for show
		}
	}
}

func newHoardStatusCommand() *cobra.Command {
	var output outputFlag
	cmd := &cobra.Command{
		Use:   "status DIR",
		Short: "Show how much of each entry is cached, why the rest is not, and what may be evicted",
		Args:  arguments("DIR"),
		RunE: onMount(func(cmd *cobra.Command, venus *control.Client, _ []string) error {
			report, err := control.GetHoard.Do(cmd.Context(), venus, control.None{})
			switch {
			case err != nil:
				return err
			case output.json:
				return writeJSON(cmd.OutOrStdout(), printableReport(report))
			case len(report.Profiles) == 0:
				_, err = fmt.Fprintln(cmd.OutOrStdout(), emptyHoard)
				return err
			}
			table := newTable(cmd.OutOrStdout())
			hoardTree(venus.Volume, printableReport(report)).print(table, "", "")
			defer warnOfHoard(cmd.ErrOrStderr(), report)
			return table.Flush()
		}),
	}
	output.register(cmd)
	return cmd
}

// branch is a line of `coda hoard status`, and those below it.
type branch struct {
	label, path, attributes string
	coverage                hoardspec.Coverage
	below                   []*branch
}

// hoardTree puts each entry under the one whose path is above its own, or its profile.
func hoardTree(volume string, report hoardspec.Report) *branch {
	root := &branch{label: volume, coverage: report.Coverage}
	for _, profile := range report.Profiles {
		top := root
		if profile.Name != "" {
			top = &branch{label: "profile " + profile.Name, coverage: profile.Coverage}
			root.below = append(root.below, top)
		}
		key := func(e hoardspec.EntryReport) []string { return strings.Split(e.Path, "/") }
		above := []*branch{top}
		for _, e := range slices.SortedStableFunc(slices.Values(profile.Entries), func(a, b hoardspec.EntryReport) int { return slices.Compare(key(a), key(b)) }) {
			for len(above) > 1 && !strings.HasPrefix(e.Path, above[len(above)-1].path+"/") {
				above = above[:len(above)-1]
			}
			parent := above[len(above)-1]
			priority := hoardspec.Profile{Scale: profile.Scale}.Scaled(e.Priority)
			b := &branch{label: strings.TrimPrefix(e.Path, parent.path+"/"), path: e.Path, attributes: fmt.Sprint(priority, " ", e.Expansion()), coverage: e.Coverage}
			parent.below, above = append(parent.below, b), append(above, b)
		}
	}
	return root
}

func (b *branch) print(w io.Writer, first, rest string) {
	// A line says why only if no line below it does.
	reason := string(b.coverage.Reason)
	if !slices.ContainsFunc(b.below, func(below *branch) bool { return below.coverage.Reason == b.coverage.Reason }) {
		reason = describeReason(b.coverage)
	}
	notes := joinNotes(reason, describeUnguaranteed(b.coverage.UnguaranteedBytes))
	fmt.Fprintf(w, "%s%s\t%s\t%s\t%s\t%s\n", first, b.label, b.attributes, coverageBar(b.coverage), describeTally(b.coverage.Tally), notes)
	for i, below := range b.below {
		if i < len(b.below)-1 {
			below.print(w, rest+"├─ ", rest+"│  ")
		} else {
			below.print(w, rest+"└─ ", rest+"   ")
		}
	}
}

func coverageBar(c hoardspec.Coverage) string {
	const width = 20
	percent := c.Percent()
	filled := percent * width / 100
	return fmt.Sprintf("%s%s %3d%%", strings.Repeat("█", filled), strings.Repeat("░", width-filled), percent)
}

func describeTally(t hoardspec.Tally) string {
	if t.IsWhole() {
		return fmt.Sprintf("%s, %s", count(t.WantedFiles, "file"), byteCount(t.WantedBytes))
	}
	text := fmt.Sprintf("%d of %s, %s of %s", t.CachedFiles, count(t.WantedFiles, "file"), byteCount(t.CachedBytes), byteCount(t.WantedBytes))
	if t.UnlistedDirs > 0 {
		text += fmt.Sprintf(", %s not listed", count(t.UnlistedDirs, "directory"))
	}
	return text
}

func describeReason(c hoardspec.Coverage) string {
	if c.Reason == "" {
		return ""
	}
	return fmt.Sprintf("%s: %s", c.Reason, cmp.Or(c.Detail, "it is on its way"))
}
