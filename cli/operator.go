package cli

import (
	"fmt"
	"log/slog"

	"github.com/go-logr/logr"
	"github.com/spf13/cobra"
	"k8s.io/client-go/rest"
	"k8s.io/klog/v2"
	"sigs.k8s.io/controller-runtime/pkg/client/config"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/kubecoda/kubecoda/controllers"
	"github.com/kubecoda/kubecoda/internal/pki"
)

func newOperatorCommand() *cobra.Command {
	var cfg controllers.Config
	cmd := &cobra.Command{
		Use:   "operator --namespace NAME --vice-image IMAGE",
		Short: "Run the Kubernetes operator",
		Long: "Run the Vice servers of each VolumeStorageGroup, keep a volume on them for each CodaVolume,\n" +
			"sign the nodes' certificates, and sum up their reports.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if cfg.Kubernetes, err = connectKubernetes(); err != nil {
				return err
			}
			return controllers.Run(cmd.Context(), cfg)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&cfg.Namespace, "namespace", "", "namespace of the Vice servers and of the leader's lease")
	flags.StringVar(&cfg.Image, "vice-image", "", "image that runs Vice")
	flags.StringVar(&cfg.ImagePullPolicy, "vice-image-pull-policy", "IfNotPresent", "pull policy of that image")
	flags.StringArrayVar(&cfg.ImagePullSecrets, "vice-image-pull-secret", nil, "Secret to pull that image with (repeatable)")
	flags.Var(newListenFlag(&cfg.ProbeAddress, ":8081", 8081), "probe-listen", "address of /healthz and /readyz")
	flags.DurationVar(&cfg.PollInterval, "poll-interval", controllers.DefaultPollInterval, "how often to ask Vice about each group and volume; a hub is asked at 60 times this interval, or 3 times while that fails")
	flags.Var(newListenFlag(&cfg.MetricsAddress, ":8080", 8080), "metrics-listen", "address of /metrics")
	flags.StringVar(&cfg.SiteLabel, "site-label", controllers.DefaultSiteLabel, "label whose value is the same on the nodes that fetch from each other")
	flags.DurationVar(&cfg.CALifetime, "ca-lifetime", pki.AuthorityLifetime, "lifetime of the CAs that the operator makes")
	flags.DurationVar(&cfg.CertificateLifetime, "certificate-lifetime", pki.CertificateLifetime, "lifetime of the certificates of nodes, members and the operator")
	flags.BoolVar(&cfg.Insecure, "insecure", false, "run Vice in plaintext, with nobody authenticated")
	cmd.AddCommand(newCreateGroupCommand(), newRolloutCommand(), newPrepareUpgradeCommand(), newCheckUnusedCommand())
	return cmd
}

// connectKubernetes finds the API server, without calling it, and sends the logs
// of the Kubernetes libraries to slog.
func connectKubernetes() (*rest.Config, error) {
	kubernetes, err := config.GetConfig()
	if err != nil {
		return nil, fmt.Errorf("cannot find the API server; run in a pod, or set KUBECONFIG: %w", err)
	}
	logger := logr.FromSlogHandler(slog.Default().Handler())
	log.SetLogger(logger)
	klog.SetLogger(logger)
	return kubernetes, nil
}
