package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/cli/internal/support"
	"github.com/kubecoda/kubecoda/internal/control"
)

const (
	bundleHelp = `

It holds no key, no token and no contents of a volume's files. It does hold the names of
files, nodes and volumes, and addresses. What cannot be gathered is named at the end and in
missing.txt, and the exit status is still 0.`

	// nodeCache is where a Kubernetes node has its cache, unless the chart says otherwise.
	nodeCache = "/var/lib/kubecoda/cache"
	// shownGaps bounds what the command prints of missing.txt.
	shownGaps = 20
)

// bundleFlags are what both support-bundle commands take.
type bundleFlags struct {
	file     string
	patience time.Duration
}

func (f *bundleFlags) register(cmd *cobra.Command, patience time.Duration) {
	cmd.Flags().StringVarP(&f.file, "file", "f", "", "the new `file` to write, or - for standard output (default kubecoda-support-TIME.tar.gz)")
	cmd.Flags().DurationVar(&f.patience, "timeout", patience, "how long to wait for each part")
}

// write has gather fill a bundle, and says what that lacks.
func (f *bundleFlags) write(cmd *cobra.Command, gather func(*support.Bundle)) error {
	if f.patience <= 0 {
		return errors.New("--timeout must be positive")
	}
	if f.file == "" {
		f.file = time.Now().UTC().Format("kubecoda-support-20060102-150405.tar.gz")
	}
	var (
		parts int
		gaps  []support.Gap
	)
	err := writeArchive(cmd, f.file, func(w io.Writer) (err error) {
		bundle := support.New(w, f.patience)
		gather(bundle)
		parts, gaps, err = bundle.Close()
		return err
	})
	if err != nil {
		return err
	}
	out := cmd.ErrOrStderr()
	for _, gap := range gaps[:min(len(gaps), shownGaps)] {
		fmt.Fprintf(out, "Missing: %s: %s\n", gap.Part, gap.Reason)
	}
	if len(gaps) > shownGaps {
		fmt.Fprintf(out, "Missing: %d more, which missing.txt names.\n", len(gaps)-shownGaps)
	}
	if f.file != "-" {
		fmt.Fprintf(out, "Wrote %s, with %s.\n", f.file, count(int64(parts), "part"))
	}
	return nil
}

func newSupportBundleCommand() *cobra.Command {
	var (
		bundle bundleFlags
		vice   serverFlags
		host   support.Host
	)
	cmd := &cobra.Command{
		Use:   "support-bundle [DIR…]",
		Short: "Gather this machine's state into an archive, to send with a report of a fault",
		Long: `Gather this machine's state into an archive, to send with a report of a fault: the versions,
the checks of "doctor", coda's lines of the journal, and for each mount its status, hoard,
unsent changes and conflicts. Name mounts to leave out the others. With --server it adds the
group's members and volumes. Run it as the user who has mounted.` + bundleHelp,
		RunE: func(cmd *cobra.Command, args []string) error {
			host.Mounts, host.Doctor.Servers, host.Doctor.Security, host.Doctor.CacheSize = args, vice.servers, vice.Security, control.DefaultCacheSize
			if _, err := os.Stat(nodeCache); err == nil && len(args) == 0 && host.Doctor.CacheDir == "" {
				host.Doctor.CacheDir = nodeCache
			}
			return bundle.write(cmd, func(b *support.Bundle) { host.Gather(cmd.Context(), b) })
		},
	}
	bundle.register(cmd, 20*time.Second)
	vice.transportFlags.register(cmd)
	cmd.Flags().Var(serversFlag(&vice.servers), "server", "Vice servers to ask, as `HOST:PORT[,HOST:PORT…]`")
	cmd.Flags().StringVar(&host.Doctor.CacheDir, "cache", "", "a cache `directory` to describe even if it has no mount")
	return cmd
}
