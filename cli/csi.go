package cli

import (
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/csi"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/parse"
)

func newCSICommand() *cobra.Command {
	var (
		cfg       csi.Config
		cacheSize = sizeFlag(control.DefaultCacheSize)
	)
	cmd := &cobra.Command{
		Use:   "csi --node NAME",
		Short: "Run the CSI node plugin",
		Long:  "Run Venus on a Kubernetes node, and give its volumes to the node's pods. It needs `coda csi keeper` beside it.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			cfg.Venus.CacheSize = max(int64(cacheSize), 1)
			if cfg.Kubernetes, err = connectKubernetes(); err != nil {
				return err
			}
			// A kubelet that restarts sends SIGTERM again, which must not end the wait for a successor.
			signal.Notify(make(chan os.Signal, 1), syscall.SIGTERM)
			return csi.Run(cmd.Context(), cfg)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&cfg.Node, "node", "", "name of this node in Kubernetes")
	flags.StringVar(&cfg.PodUID, "pod-uid", "", "UID of the plugin's own pod, with which it checks --kubelet-dir")
	registerNodeDirs(cmd, &cfg.Dirs)
	flags.Var(&cacheSize, "cache-size", "most that the cache may hold")
	flags.Func("keep-free", fmt.Sprintf("`percentage` of its disk that the cache leaves free (default: %d%% of a disk that kubelet watches)", csi.DefaultKeepFree),
		func(text string) error {
			percent, err := parse.Int(strings.TrimSuffix(strings.TrimSpace(text), "%"))
			if err != nil {
				return fmt.Errorf("%.100q is not a whole percentage, such as 16%%", text)
			}
			cfg.KeepFree = new(int(percent))
			return nil
		})
	registerCacheFlags(cmd, &cfg.Venus)
	registerUplink(cmd, &cfg.Venus)
	registerDisconnectAfter(cmd, &cfg.Venus.DisconnectAfter)
	flags.BoolVar(&cfg.Venus.Insecure, "insecure", false, "use plaintext with a group that has no CA")
	flags.DurationVar(&cfg.ReportInterval, "report-interval", csi.DefaultReportInterval, "longest time between reports in the CodaNode")
	flags.DurationVar(&cfg.AwaitSuccessor, "await-successor", 0, "how long to stay after SIGTERM, unless another plugin passes its trial")
	flags.DurationVar(&cfg.Trial, "trial", csi.DefaultTrial, "how long the plugin must serve before it replaces another")
	flags.Var(newListenFlag(&cfg.ProbeAddress, "", 8081), "probe-listen", "`HOST:PORT` of /healthz and /readyz")
	flags.Var(newListenFlag(&cfg.MetricsAddress, "", 9243), "metrics-listen", "`HOST:PORT` of /metrics")
	cmd.AddCommand(newCSIKeeperCommand(), newCSIControllerCommand(), newCSIHostCommand())
	return cmd
}

func newCSIKeeperCommand() *cobra.Command {
	var (
		dirs         csi.Dirs
		probeAddress string
	)
	cmd := &cobra.Command{
		Use:   "keeper",
		Short: "Hold the node plugin's mounts",
		Long:  "Hold a node's mounts and its registration with kubelet, so that both outlive the node plugin.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return csi.RunKeeper(cmd.Context(), dirs, probeAddress, nil)
		},
	}
	registerNodeDirs(cmd, &dirs)
	cmd.Flags().Var(newListenFlag(&probeAddress, "", 8081), "probe-listen", "`HOST:PORT` of /readyz, which passes once kubelet has registered the driver")
	return cmd
}

func registerNodeDirs(cmd *cobra.Command, dirs *csi.Dirs) {
	cmd.Flags().StringVar(&dirs.KubeletDir, "kubelet-dir", "/var/lib/kubelet", "kubelet's root directory")
	cmd.Flags().StringVar(&dirs.StateDir, "state-dir", "/var/lib/kubecoda", "directory for the cache, the node's keys, the catalog of volumes and their mounts")
}
