package cli

import (
	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/csi"
)

func newCSICommand() *cobra.Command {
	var (
		cfg       csi.Config
		transport transportFlags
		cacheSize = sizeFlag(10 << 30)
	)
	cmd := &cobra.Command{
		Use:   "csi --node NAME",
		Short: "Run the CSI node plugin",
		Long:  "Run Venus on a Kubernetes node, and give its volumes to the node's pods.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			cfg.CacheSize, cfg.TLSDir, cfg.Insecure = int64(cacheSize), transport.TLSDir, transport.Insecure
			if cfg.Kubernetes, err = connectKubernetes(); err != nil {
				return err
			}
			return csi.Run(cmd.Context(), cfg)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&cfg.Node, "node", "", "name of this node in Kubernetes")
	flags.StringVar(&cfg.KubeletDir, "kubelet-dir", "/var/lib/kubelet", "kubelet's root directory")
	flags.StringVar(&cfg.StateDir, "state-dir", "/var/lib/kubecoda", "directory for the cache, the catalog of volumes and their mounts")
	flags.Var(&cacheSize, "cache-size", "most that the cache may hold")
	registerDisconnectAfter(cmd, &cfg.DisconnectAfter)
	transport.register(cmd)
	cmd.AddCommand(newCSIControllerCommand())
	return cmd
}
