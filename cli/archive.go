package cli

import (
	"errors"
	"io"
	"os"

	"github.com/spf13/cobra"
)

// writeArchive has write fill a new file, or standard output for "-". It
// overwrites nothing, and leaves no file that is incomplete.
func writeArchive(cmd *cobra.Command, name string, write func(io.Writer) error) error {
	if name == "-" {
		if isTerminalFile(cmd.OutOrStdout()) {
			return errors.New("a tar archive is not for a terminal; name a file, or redirect the output")
		}
		return write(cmd.OutOrStdout())
	}
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(write(file), file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(name))
	}
	return nil
}
