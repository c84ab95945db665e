package cli

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/printable"
)

// onMount returns a RunE that gets the Venus behind the first argument, and the others.
func onMount(run func(cmd *cobra.Command, venus *control.Client, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		venus, err := control.Dial(args[0])
		if err != nil {
			return err
		}
		return run(cmd, venus, args[1:])
	}
}

// mountStatus is what `coda status` shows.
type mountStatus struct {
	control.Status

	// Hoard is nil if nothing is hoarded.
	Hoard *hoardspec.Coverage `json:"hoard,omitempty"`
}

func newStatusCommand() *cobra.Command {
	var output outputFlag
	cmd := &cobra.Command{
		Use:   "status DIR",
		Short: "Show a mounted volume's link, backlog, conflicts and cache",
		Long: `Show a mounted volume's link, backlog, conflicts and cache. Paths that are not plain text
are quoted, with Go's escapes, in JSON too. The fields of -o json are:

  state                     Connected, Weak or Disconnected
  reason                    why it is disconnected, or why its log is not draining
  certificateRefused        whether that is for want of a certificate
  damage                    that the cache is damaged, or where it keeps changes that will never be sent
  scrub                     the checks of cached files since Venus started: checkedBytes, the parts
                            found damaged, those mended, and when the lastPass ended
  rollback                  the last time that Vice went back: when that was found, from and to
                            which version, the objects resent, and the files that were lacked
  salvage                   that the node keeps files of a lost volume of this name
  server, avsg              the member in use, and all within reach, with their round trips
  uploadRate, downloadRate  what the link carries, in bytes a second; 0 if unknown
  peers, peerBytes          the peers that answer, and what they have given
  stamp, callback           the volume's version here, and the kind of callback held
  current                   whether a callback vouches for all that is cached
  pendingRecords            the records in the log; pendingSince is the time of the oldest
  pendingBytes              the lengths of the files with unsent changes
  epoch                     the changes being sent as one step, if there are any to send: their
                            records and bytes, since (the time of the oldest) and waitsFor
  heldFiles                 the files that cannot be sent for now
  conflicts                 the volume's open conflicts
  misses                    the files and listings that programs have had to wait for
  usage                     what statfs says
  cacheBytes, cacheObjects  the cache's use by all volumes; cacheLimit is its size
  hoard                     the totals of "coda hoard status"; unguaranteedBytes may be evicted
  passthrough               whether the kernel reads large files by itself
  venusPid                  Venus's process`,
		Args: arguments("DIR"),
		RunE: onMount(func(cmd *cobra.Command, venus *control.Client, _ []string) error {
			status, err := control.GetStatus.Do(cmd.Context(), venus, control.None{})
			if err != nil {
				return err
			}
			all := mountStatus{Status: status}
			// The rest of the status matters most when the store is too damaged to say this.
			if report, err := control.GetHoard.Do(cmd.Context(), venus, control.None{}); err == nil && len(report.Profiles) > 0 {
				all.Hoard = new(printableReport(report).Coverage)
			}
			if output.json {
				return writeJSON(cmd.OutOrStdout(), all)
			}
			return printStatus(cmd.OutOrStdout(), all)
		}),
	}
	output.register(cmd)
	return cmd
}

func printStatus(w io.Writer, s mountStatus) error {
	table := newTable(w)
	fmt.Fprintf(table, "Volume:\t%s, on node %s\n", s.Volume, s.Node)
	fmt.Fprintf(table, "State:\t%s\n", s.State)
	if s.Damage != "" {
		fmt.Fprintf(table, "Damage:\t%s\n", printable.Line(s.Damage))
	}
	if s.Reason != "" {
		fmt.Fprintf(table, "Reason:\t%s\n", printable.Line(s.Reason))
	}
	if s.Rollback != nil {
		fmt.Fprintf(table, "Rollback:\t%s: %s\n", s.Rollback.Found.Local().Format(time.DateTime), printable.Line(s.Rollback.String()))
	}
	if s.Salvage != "" {
		fmt.Fprintf(table, "Salvage:\t%s\n", printable.Line(s.Salvage))
	}
	var members []string
	for _, m := range s.AVSG {
		notes := fmt.Sprintf("%.1f ms", m.RoundTripMs)
		if m.Server == s.Server {
			notes += ", in use"
		}
		if !m.HasQuorum {
			notes += ", no quorum"
		}
		members = append(members, fmt.Sprintf("%s (%s)", printable.Name(m.Server), notes))
	}
	if len(members) > 0 {
		fmt.Fprintf(table, "Servers:\t%s\n", strings.Join(members, ", "))
	}
	printUplink(table, s.Status)
	fmt.Fprintf(table, "Callback:\t%s, at version %d\n", s.Callback, s.Stamp)
	fmt.Fprintf(table, "Unsent:\t%d records, %s\n", s.PendingRecords, byteCount(s.PendingBytes))
	if s.Epoch != nil {
		fmt.Fprintf(table, "Epoch:\t%s\n", describeEpoch(*s.Epoch, time.Now()))
	}
	for _, wait := range s.Waits {
		fmt.Fprintf(table, "Waiting:\t%s\n", describeWait(wait, time.Now()))
	}
	if s.HeldFiles > 0 {
		fmt.Fprintf(table, "Held back:\t%d files\n", s.HeldFiles)
	}
	fmt.Fprintf(table, "Conflicts:\t%d\n", s.Conflicts)
	fmt.Fprintf(table, "Cache:\t%s of %s, %s\n", byteCount(s.CacheBytes), byteCount(s.CacheLimit), count(s.CacheObjects, "object"))
	if h := s.Hoard; h != nil {
		fmt.Fprintf(table, "Hoard:\t%s\n", joinNotes(describeTally(h.Tally), describeReason(*h), describeUnguaranteed(h.UnguaranteedBytes)))
	}
	fmt.Fprintf(table, "Scrub:\t%s checked, %d damaged, %d mended\n", byteCount(s.Scrub.CheckedBytes), s.Scrub.Damaged, s.Scrub.Mended)
	way := "through the page cache"
	if s.Passthrough {
		way = "with passthrough"
	}
	fmt.Fprintf(table, "Venus:\tprocess %d, %s\n", s.VenusPid, way)
	return table.Flush()
}

func describeWait(wait control.Wait, now time.Time) string {
	holder := "Vice"
	if wait.Node != "" {
		holder = "node " + printable.Name(wait.Node)
	}
	return fmt.Sprintf("for %s on %s, from %s, for %s", wait.For, printable.Name(wait.Path), holder, max(now.Sub(wait.Since), 0).Round(100*time.Millisecond))
}

// describeEpoch gives the size and age of the epoch being sent, and what it waits for.
func describeEpoch(epoch control.Epoch, now time.Time) string {
	text := "not cut yet"
	if epoch.Records > 0 {
		text = count(epoch.Records, "record") + ", " + byteCount(epoch.Bytes)
	}
	if !epoch.Since.IsZero() {
		text += fmt.Sprintf(", %s old", max(now.Sub(epoch.Since), 0).Round(time.Second))
	}
	if epoch.WaitsFor != "" {
		text += "; waits for " + printable.Line(epoch.WaitsFor)
	}
	return text
}
