package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/yaml"

	"github.com/kubecoda/kubecoda/cli/fleet"
	"github.com/kubecoda/kubecoda/cli/join"
	"github.com/kubecoda/kubecoda/internal/parse"
	"github.com/kubecoda/kubecoda/internal/pki"
)

// usualHubGroup names the group that stands for the hub at an edge cluster, and its Secret.
const usualHubGroup = "hub"

const grantHelp = `
Each --volume is a CodaVolume of the hub, as NAME or NAMESPACE/NAME, or a claim there, as pvc/NAME.
End it in :ro or :rw to say what the site may do. Otherwise the site gets what the volume's
spec.access.nodes gives it; if that is nothing, a rule is added that lets it read and write.`

// hubFlags say what a hub gives a site.
type hubFlags struct {
	volumes, servers []string
	expose           string
	lifetime         *time.Duration
	timeout          time.Duration
}

func (h *hubFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringSliceVar(&h.volumes, "volume", nil, "a `volume` that the site may use (repeatable)")
	flags.Var(serversFlag(&h.servers), "server", "where the site reaches Vice, as `HOST:PORT[,HOST:PORT…]` (default: the addresses of the group's external Service)")
	flags.StringVar(&h.expose, "expose", "", "if the hub's group has no external Service, make one of this `type`: LoadBalancer or NodePort")
	flags.DurationVar(&h.timeout, "timeout", 3*time.Minute, "how long to wait for an operator or a load balancer")
	h.lifetime = newLifetimeFlag(cmd, pki.SiteLifetime)
}

func (h *hubFlags) options(cmd *cobra.Command) join.Options {
	return join.Options{Timeout: h.timeout, Progress: cmd.ErrOrStderr()}
}

func (h *hubFlags) open(cmd *cobra.Command, cluster *fleet.Fleet, site string) (*join.Hub, error) {
	request := join.Request{Site: strings.TrimSpace(site), Servers: h.servers, Lifetime: *h.lifetime}
	if len(h.volumes) == 0 {
		return nil, errors.New("name at least one of the hub's volumes with --volume")
	}
	for _, text := range h.volumes {
		grant, err := join.ParseGrant(text)
		if err != nil {
			return nil, err
		}
		request.Volumes = append(request.Volumes, grant)
	}
	if h.expose != "" {
		kind, err := parse.Choice("--expose", h.expose, string(corev1.ServiceTypeLoadBalancer), string(corev1.ServiceTypeNodePort))
		if err != nil {
			return nil, err
		}
		request.Expose = corev1.ServiceType(kind)
	}
	return join.OpenHub(cmd.Context(), cluster, request, h.options(cmd))
}

func (p *plugin) newInviteCommand() *cobra.Command {
	var (
		flags hubFlags
		file  string
	)
	cmd := &cobra.Command{
		Use:   "invite SITE --volume VOLUME --filename FILE",
		Short: "Write the file with which an edge cluster joins this hub",
		Long: `Let an edge cluster use some volumes of this hub, and write the file for its ` + "`kubectl coda join`" + `.
The file is a Secret: whoever has it can be any node of the site. The hub knows those nodes as NODE@SITE.
` + grantHelp,
		Example: "  kubectl coda invite ship-1 --volume training/models:ro --volume fleet/logs --filename ship-1.yaml",
		Args:    arguments("SITE"),
	}
	flags.register(cmd)
	cmd.Flags().StringVarP(&file, "filename", "f", "", "the `file` to write, or - for the standard output")
	_ = cmd.MarkFlagRequired("filename") // the flag exists
	cmd.RunE = p.on(func(cmd *cobra.Command, cluster *fleet.Fleet, args []string) error {
		hub, err := flags.open(cmd, cluster, args[0])
		if err != nil {
			return err
		}
		invitation, err := hub.Invite(cmd.Context())
		if err != nil {
			return err
		}
		text, err := yaml.Marshal(invitation.Secret(usualHubGroup))
		if err != nil {
			return err
		}
		if file == "-" {
			_, err = cmd.OutOrStdout().Write(text)
			return err
		}
		if err := writePrivate(file, text); err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "The site reaches the hub at %s. At the edge, run: kubectl coda join --filename %s\n",
			strings.Join(invitation.Servers, ", "), file)
		return err
	})
	return cmd
}

// writePrivate writes a file that only its owner can read, also if others could read the one that was there.
func writePrivate(name string, text []byte) error {
	const private = 0o600
	if info, err := os.Stat(name); err == nil && info.Mode().IsRegular() {
		if err := os.Chmod(name, private); err != nil {
			return err
		}
	}
	return os.WriteFile(name, text, private)
}

// joinCommand is `kubectl coda join`.
type joinCommand struct {
	hubFlags

	hub         fleet.Options
	file, group string
	wait        bool
}

func (p *plugin) newJoinCommand() *cobra.Command {
	var j joinCommand
	cmd := &cobra.Command{
		Use:   "join {SITE --hub-kubeconfig FILE --volume VOLUME | --filename FILE}",
		Short: "Let this cluster use some volumes of a hub",
		Long: `Let this cluster use some volumes of a hub, which then knows its nodes as NODE@SITE. Give the hub's
kubeconfig or context, or else a file from ` + "`kubectl coda invite`" + `. Each volume gets a CodaVolume here,
with the namespace and name that it has at the hub, unless one stands for it already.

Run it again, with all the volumes, to add one, to change the hub's address, or to renew the site's CA.
` + grantHelp,
		Example: "  kubectl coda join ship-1 --context ship-1 --hub-context office --volume training/models:ro --expose LoadBalancer\n" +
			"  kubectl coda join --filename ship-1.yaml",
		Args: cobra.MaximumNArgs(1),
		RunE: p.on(func(cmd *cobra.Command, cluster *fleet.Fleet, args []string) error {
			if j.hub.Namespace = p.Namespace; j.hub.Kubeconfig == "" {
				j.hub.Kubeconfig = p.Kubeconfig
			}
			return j.run(cmd, cluster, args)
		}),
	}
	j.register(cmd)
	flags := cmd.Flags()
	flags.StringVar(&j.hub.Kubeconfig, "hub-kubeconfig", "", "the kubeconfig `file` of the hub")
	flags.StringVar(&j.hub.Context, "hub-context", "", "the hub's context in the kubeconfig")
	flags.StringVarP(&j.file, "filename", "f", "", "the `file` from the hub, or - for the standard input")
	flags.StringVar(&j.group, "group", usualHubGroup, "`name` of the VolumeStorageGroup that stands for the hub here")
	flags.BoolVar(&j.wait, "wait", true, "wait until the hub answers and the volumes are ready")
	return cmd
}

func (j *joinCommand) run(cmd *cobra.Command, cluster *fleet.Fleet, args []string) error {
	ctx := cmd.Context()
	edge, err := join.OpenEdge(ctx, cluster, j.group, j.options(cmd))
	if err != nil {
		return err
	}
	var invitation join.Invitation
	if j.file != "" {
		invitation, err = j.readFile(cmd, args)
	} else {
		invitation, err = j.askHub(cmd, edge, args)
	}
	if err != nil {
		return err
	}
	volumes, err := edge.Accept(ctx, invitation)
	if err != nil {
		return err
	}
	site, _ := invitation.CA.Site()
	outcome := "is set up for"
	if j.wait {
		if err := edge.Await(ctx, invitation, volumes); err != nil {
			return fmt.Errorf("this cluster is set up and goes on trying, but %w", err)
		}
		outcome = "has joined"
	}
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "Site %s %s the hub at %s.\n", site, outcome, strings.Join(invitation.Servers, ", "))
	return err
}

func (j *joinCommand) askHub(cmd *cobra.Command, edge *join.Edge, args []string) (none join.Invitation, _ error) {
	if len(args) == 0 || !cmd.Flags().Changed("hub-kubeconfig") && j.hub.Context == "" {
		return none, errors.New("give a name for this site with --hub-kubeconfig or --hub-context, or give --filename")
	}
	cluster, err := fleet.Connect(j.hub)
	if err != nil {
		return none, fmt.Errorf("at the hub: %w", err)
	}
	hub, err := j.open(cmd, cluster, args[0])
	if err != nil {
		return none, fmt.Errorf("at the hub: %w", err)
	}
	if err := edge.Check(cmd.Context(), hub); err != nil {
		return none, err
	}
	return hub.Invite(cmd.Context())
}

func (j *joinCommand) readFile(cmd *cobra.Command, args []string) (none join.Invitation, _ error) {
	for _, name := range []string{"hub-kubeconfig", "hub-context", "volume", "expose", "lifetime"} {
		if cmd.Flags().Changed(name) {
			return none, fmt.Errorf("--%s does not go with --filename: the hub has decided what is in the file", name)
		}
	}
	in := cmd.InOrStdin()
	if j.file != "-" {
		file, err := os.Open(j.file)
		if err != nil {
			return none, err
		}
		defer file.Close()
		in = file
	}
	text, err := io.ReadAll(io.LimitReader(in, maxSecret))
	if err != nil {
		return none, err
	}
	invitation, err := join.Parse(text)
	if err != nil {
		return none, fmt.Errorf("--filename %q: %w", j.file, err)
	}
	if site, _ := invitation.CA.Site(); len(args) > 0 && args[0] != site {
		return none, fmt.Errorf("%q is for the site %s, not for %s", j.file, site, args[0])
	}
	if len(j.servers) > 0 {
		invitation.Servers = j.servers
	}
	return invitation, nil
}
