package cli

import (
	"errors"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/csi"
	"github.com/kubecoda/kubecoda/internal/parse"
)

func newCSIHostCommand() *cobra.Command {
	var (
		cfg             csi.HostConfig
		remove, standIn bool
	)
	cmd := &cobra.Command{
		Use:   "host NAMESPACE/NAME[:ro]…",
		Short: "Mount volumes for a node's static pods and services",
		Long: `Mount CodaVolumes at /run/kubecoda/NAMESPACE/NAME, for a node's static pods and the host's own
services. Run it as root on the host, or as a static pod. A path exists only once its volume is mounted.

The mounts are the node plugin's, with the same cache as pods have. While there is no plugin, as after a
reboot without the API server, this runs a copy of the last one, and later hands the mounts back with
their open files. The volumes stay mounted when it ends, unless it was running that copy.`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if standIn {
				// systemd may signal every process, and the supervisor's signal must not count as a second.
				signal.Notify(make(chan os.Signal, 1), syscall.SIGTERM)
				return csi.RunStandIn(cmd.Context(), cfg.StateDir, nil)
			}
			for _, arg := range args {
				cfg.Volumes = append(cfg.Volumes, parse.List(arg)...)
			}
			if remove == (len(cfg.Volumes) > 0) {
				return errors.New("name the CodaVolumes as NAMESPACE/NAME, or else give --remove")
			}
			// Later releases are started with these arguments too.
			cfg.StandInArgs = []string{"csi", "host", "--stand-in", "--state-dir", cfg.StateDir}
			return csi.RunHost(cmd.Context(), cfg)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&cfg.StateDir, "state-dir", "/var/lib/kubecoda", "the node plugin's state `directory`")
	flags.StringVar(&cfg.LinkDir, "dir", "/run/kubecoda", "the `directory`, on a tmpfs, in which the volumes appear")
	flags.BoolVar(&remove, "remove", false, "unmount the host's volumes, and exit")
	flags.BoolVar(&standIn, "stand-in", false, "be the copy of the plugin")
	_ = flags.MarkHidden("stand-in") // the flag exists
	return cmd
}
