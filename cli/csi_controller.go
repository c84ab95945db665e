package cli

import (
	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/csi"
)

func newCSIControllerCommand() *cobra.Command {
	var cfg csi.ControllerConfig
	cmd := &cobra.Command{
		Use:   "controller --namespace NAME",
		Short: "Run the CSI controller",
		Long:  "Make, expand, copy and delete CodaVolumes for claims and VolumeSnapshots, as the CSI sidecars ask.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if cfg.Kubernetes, err = connectKubernetes(); err != nil {
				return err
			}
			return csi.RunController(cmd.Context(), cfg)
		},
	}
	cmd.Flags().StringVar(&cfg.Namespace, "namespace", "", "the operator's namespace, for the CodaVolumes that claims get")
	cmd.Flags().StringVar(&cfg.Socket, "socket", "/run/csi/csi.sock", "`path` of the socket that the sidecars dial")
	cmd.Flags().Var(newListenFlag(&cfg.ProbeAddress, "", 8081), "probe-listen", "`HOST:PORT` of /healthz and /readyz")
	return cmd
}
