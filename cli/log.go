package cli

import (
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/printable"
)

func newLogCommand() *cobra.Command {
	var (
		output  outputFlag
		archive string
	)
	cmd := &cobra.Command{
		Use:   "log DIR [--export FILE]",
		Short: "List the changes that Vice has yet to get, or export them",
		Long: `List the changes that Vice has yet to get, oldest first.

Vice commits them in epochs, each as one step. Epoch 1 is being sent, and 2 is the
next; a change that is in none yet has -, or 0 in JSON. The last line says how old
the epoch being sent is, and what it waits for. In JSON the first change has that
as "sending", with the fields of the epoch in coda status.

With --export, write the files, directories and symlinks that they create or
change to a tar archive instead. Neither needs a server.`,
		Args: arguments("DIR"),
		RunE: onMount(func(cmd *cobra.Command, venus *control.Client, _ []string) error {
			if archive != "" {
				return writeArchive(cmd, archive, func(w io.Writer) error { return control.ExportLog.Copy(cmd.Context(), venus, w) })
			}
			changes, err := control.ListLog.Do(cmd.Context(), venus, control.None{})
			if err != nil {
				return err
			}
			for i, c := range changes {
				changes[i].Path, changes[i].NewPath, changes[i].Attribute = printable.Name(c.Path), printable.Name(c.NewPath), printable.Name(c.Attribute)
			}
			status, err := control.GetStatus.Do(cmd.Context(), venus, control.None{})
			if err != nil {
				return err
			}
			if output.json {
				return writeJSON(cmd.OutOrStdout(), changeRows(changes, status.Epoch))
			}
			return printChanges(cmd.OutOrStdout(), changes, status.Epoch)
		}),
	}
	output.register(cmd)
	cmd.Flags().StringVar(&archive, "export", "", "write a tar archive to this new `file`, or to standard output if -")
	cmd.MarkFlagsMutuallyExclusive("export", "output")
	return cmd
}

// changeRow is a change as `coda log -o json` shows it.
type changeRow struct {
	control.Change
	// Sending is in the first row only. Scripts depend on the output being a plain list.
	Sending *control.Epoch `json:"sending,omitempty"`
}

func changeRows(changes []control.Change, sending *control.Epoch) []changeRow {
	rows := make([]changeRow, len(changes))
	for i, change := range changes {
		rows[i].Change = change
	}
	if len(rows) > 0 {
		rows[0].Sending = sending
	}
	return rows
}

func printChanges(w io.Writer, changes []control.Change, sending *control.Epoch) error {
	if len(changes) == 0 {
		_, err := fmt.Fprintln(w, "Nothing is unsent.")
		return err
	}
	table := newTable(w)
	fmt.Fprintln(table, "TIME\tEPOCH\tCHANGE\tPATH\tDETAIL")
	for _, c := range changes {
		detail := c.Kind
		switch {
		case c.NewPath != "":
			detail = "to " + c.NewPath
		case c.Attribute != "":
			detail = c.Attribute
		case c.Op == "store":
			detail = byteCount(c.Bytes)
		}
		if c.Held != "" {
			detail += "; held back: " + printable.Line(c.Held)
		}
		epoch := "-"
		if c.Epoch > 0 {
			epoch = strconv.Itoa(c.Epoch)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n", c.Time.Local().Format(time.DateTime), epoch, c.Op, c.Path, detail)
	}
	if sending != nil {
		fmt.Fprintf(table, "\nEpoch 1: %s\n", describeEpoch(*sending, time.Now()))
	}
	return table.Flush()
}
