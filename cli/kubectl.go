package cli

import (
	"path/filepath"

	"github.com/go-logr/logr"
	"github.com/spf13/cobra"
	"k8s.io/klog/v2"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/kubecoda/kubecoda/cli/fleet"
	"github.com/kubecoda/kubecoda/internal/version"
)

// commandFor returns the command that a command line is for: the kubectl plugin
// under the names that kubectl looks for, and otherwise coda.
func commandFor(args []string) *cobra.Command {
	var root *cobra.Command
	switch filepath.Base(args[0]) {
	case "kubectl-coda":
		root = newKubectlCommand()
	case "kubectl_complete-coda":
		root = newKubectlCommand()
		root.SetArgs(append([]string{cobra.ShellCompRequestCmd}, args[1:]...))
	default:
		root = newRootCommand()
	}
	root.Version = version.String()
	return root
}

// plugin is `kubectl coda`: the flags that all its commands share.
type plugin struct{ fleet.Options }

func newKubectlCommand() *cobra.Command {
	p := new(plugin)
	root := &cobra.Command{
		Use:   "kubectl-coda",
		Short: "See and manage the KubeCoda nodes and volumes of a cluster",
		Long: `See and manage the KubeCoda nodes and volumes of a cluster.

This is the coda binary under the name kubectl-coda. It needs only a kubeconfig, and only
support-bundle connects to nodes. For completion, link it as kubectl_complete-coda too.`,
		Annotations:       map[string]string{cobra.CommandDisplayNameAnnotation: "kubectl coda"},
		SilenceErrors:     true,
		SilenceUsage:      true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true}, // kubectl's own script serves.
	}
	flags := root.PersistentFlags()
	flags.StringVar(&p.Kubeconfig, "kubeconfig", "", "the kubeconfig `file` to use")
	flags.StringVar(&p.Context, "context", "", "the kubeconfig's context to use")
	flags.StringVarP(&p.Namespace, "namespace", "n", "", "the namespace of volumes, claims and profiles")
	root.AddCommand(p.newStatusCommand(), p.newSyncCommand(), p.newHoardCommand(), p.newConflictsCommand())
	root.AddCommand(p.newInviteCommand(), p.newJoinCommand())
	root.AddCommand(p.newVolumesCommand(), p.newLsCommand(), p.newCatCommand(), p.newDuCommand(), p.newCpCommand(), p.newSupportBundleCommand())
	useParsers(root)
	return root
}

func (p *plugin) connect() (*fleet.Fleet, error) {
	// Errors reach the user as results, not through the libraries' logs.
	log.SetLogger(logr.Discard())
	klog.SetLogger(logr.Discard())
	return fleet.Connect(p.Options)
}

// on returns a RunE that gets the cluster.
func (p *plugin) on(run func(cmd *cobra.Command, cluster *fleet.Fleet, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		cluster, err := p.connect()
		if err != nil {
			return err
		}
		return run(cmd, cluster, args)
	}
}

const volumeHelp = `
VOLUME is a CodaVolume, as NAME or NAMESPACE/NAME, or a claim, as NAME or pvc/NAME.`

// completeVolume offers CodaVolumes and claims for the first argument, and nothing after an error.
func (p *plugin) completeVolume(cmd *cobra.Command, args []string, _ string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
	if cluster, err := p.connect(); err == nil && len(args) == 0 {
		names = cluster.VolumeNames(cmd.Context())
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

func (p *plugin) completeNode(cmd *cobra.Command, _ []string, _ string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
	if cluster, err := p.connect(); err == nil {
		status, _ := cluster.Status(cmd.Context())
		for _, node := range status.Nodes {
			names = append(names, cobra.CompletionWithDesc(node.Name, node.State))
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
