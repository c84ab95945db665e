package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/google/renameio/v2"
	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/cli/archive"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

func newVolumeExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "export NAME [FILE] --server ADDR", Args: cobra.RangeArgs(1, 2),
		Short: "Write a volume, as it is at one moment, as a tar stream",
		Long: `Write a volume, as it is at one moment, as a PAX tar stream: to FILE once it is complete, or
to standard output. It keeps modes, owners, modification times, hard links, holes, devices
and extended attributes, and leaves out sockets and the volume's settings.

It reads from a temporary snapshot, NAME.export-…. If the command is killed or cut off, Vice
deletes that after a minute.`,
	}
	return withVice(cmd, func(ctx context.Context, client *rpc.Client, args []string) error {
		// If the output is closed, the write fails and the export cleans up.
		signal.Ignore(syscall.SIGPIPE)
		out, finish, err := openExport(cmd, args[1:])
		if err != nil {
			return err
		}
		meter := &transferMeter{out: cmd.ErrOrStderr(), verb: "Exported", last: time.Now()}
		progress, err := archive.Export(ctx, client, args[0], out, meter.show)
		return meter.end(progress, finish(err))
	})
}

// openExport returns where to write, and a function that takes the outcome. A
// failed export leaves an earlier file of the same name as it was.
func openExport(cmd *cobra.Command, args []string) (out io.Writer, finish func(error) error, err error) {
	if len(args) == 0 || args[0] == "-" {
		if isTerminalFile(cmd.OutOrStdout()) {
			return nil, nil, errors.New("a tar stream is not for a terminal; name a file, or redirect the output")
		}
		return cmd.OutOrStdout(), func(err error) error { return err }, nil
	}
	if info, err := os.Lstat(args[0]); err == nil && !info.Mode().IsRegular() {
		return nil, nil, fmt.Errorf("%q is not a regular file; redirect the output to write to it", args[0])
	}
	file, err := renameio.NewPendingFile(args[0], renameio.WithPermissions(0o600), renameio.WithTempDir(filepath.Dir(args[0])))
	return file, func(err error) error {
		if err == nil {
			err = file.CloseAtomicallyReplace()
		}
		return errors.Join(err, file.Cleanup())
	}, err
}

func newVolumeImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "import NAME [FILE] --server ADDR", Args: cobra.RangeArgs(1, 2),
		Short: "Fill a new or empty volume from a tar stream",
		Long: `Fill a new or empty volume from a tar stream: from FILE, or from standard input. It may be
compressed, as by gzip, zstd, xz or bzip2. Each file over 8 MiB passes through $TMPDIR.

An absolute path starts at the volume's root. What a volume cannot hold, such as an ACL, is
left out and named, and nobody gains access by that.

It refuses a stream that is cut short, and an entry whose path has ".." or lies below a symlink.`,
	}
	return withVice(cmd, func(ctx context.Context, client *rpc.Client, args []string) error {
		in := cmd.InOrStdin()
		if len(args) > 1 && args[1] != "-" {
			file, err := os.Open(args[1])
			if err != nil {
				return err
			}
			defer file.Close()
			in = file
		} else if isTerminalFile(in) {
			return errors.New("name a tar file, or pipe one in")
		}
		meter := &transferMeter{out: cmd.ErrOrStderr(), verb: "Imported", last: time.Now()}
		return meter.end(archive.Import(ctx, client, args[0], in, meter.show))
	})
}

// transferMeter shows progress: a bar on a terminal, elsewhere a line now and then.
type transferMeter struct {
	out  io.Writer
	verb string
	// detail ends the last line.
	detail string
	bar    *progressbar.ProgressBar
	last   time.Time
}

func (m *transferMeter) show(p archive.Progress) {
	switch elapsed := time.Since(m.last); {
	case elapsed < 100*time.Millisecond:
		return
	case isTerminalFile(m.out):
		if m.bar == nil {
			m.bar = newByteBar(m.out, cmp.Or(p.Total, -1))
		}
		if p.Total > m.bar.GetMax64() { // A copy finds more to do.
			m.bar.ChangeMax64(p.Total)
		}
		_ = m.bar.Set64(p.Bytes) // only for show
	case elapsed < 5*time.Second:
		return
	case p.Total > 0:
		fmt.Fprintf(m.out, "%s so far, of %s.\n", m.summary(p), byteCount(p.Total))
	default:
		fmt.Fprintf(m.out, "%s so far.\n", m.summary(p))
	}
	m.last = time.Now()
}

func (m *transferMeter) summary(p archive.Progress) string {
	return fmt.Sprintf("%s %s and %s", m.verb, count(p.Entries, "entry"), byteCount(p.Bytes))
}

func (m *transferMeter) end(p archive.Progress, err error) error {
	if m.bar != nil {
		_ = m.bar.Finish() // only for show
	}
	if err != nil {
		return err
	}
	fmt.Fprintf(m.out, "%s%s.\n", m.summary(p), m.detail)
	for _, note := range p.Notes {
		var paths []string
		for _, path := range note.Paths {
			paths = append(paths, fmt.Sprintf("%.400s", printable.Name(path)))
		}
		if more := note.Count - int64(len(paths)); more > 0 {
			paths = append(paths, fmt.Sprintf("and %d more", more))
		}
		fmt.Fprintf(m.out, "%s: %s\n", printable.Line(note.What), strings.Join(paths, ", "))
	}
	return nil
}
