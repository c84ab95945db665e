package cli

import (
	"fmt"
	"io"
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
			if output.json {
				return writeJSON(cmd.OutOrStdout(), append([]control.Change{}, changes...))
			}
			return printChanges(cmd.OutOrStdout(), changes)
		}),
	}
	output.register(cmd)
	cmd.Flags().StringVar(&archive, "export", "", "write a tar archive to this new `file`, or to standard output if -")
	cmd.MarkFlagsMutuallyExclusive("export", "output")
	return cmd
}

func printChanges(w io.Writer, changes []control.Change) error {
	if len(changes) == 0 {
		_, err := fmt.Fprintln(w, "Nothing is unsent.")
		return err
	}
	table := newTable(w)
	fmt.Fprintln(table, "TIME\tCHANGE\tPATH\tDETAIL")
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
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", c.Time.Local().Format(time.DateTime), c.Op, c.Path, detail)
	}
	return table.Flush()
}
