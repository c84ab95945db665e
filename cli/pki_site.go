package cli

import (
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/yaml"

	"github.com/kubecoda/kubecoda/cli/join"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

// maxSecret is more than a Secret can have.
const maxSecret = 4 << 20

// caFlag is --ca: a directory, or a Secret in a file or on the standard input.
type caFlag struct{ source string }

func (c *caFlag) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&c.source, "ca", "", "the CA: its `directory`, a file with its Secret, or - to read the Secret")
	_ = cmd.MarkFlagRequired("ca") // the flag exists
}

func (c *caFlag) load(cmd *cobra.Command) (*pki.Authority, error) {
	in := cmd.InOrStdin()
	if c.source != "-" {
		file, err := os.Open(c.source)
		if err != nil {
			return nil, fmt.Errorf("--ca: %w", err)
		}
		defer file.Close()
		if info, err := file.Stat(); err == nil && info.IsDir() {
			return readAuthority(c.source)
		}
		in = file
	}
	text, err := io.ReadAll(io.LimitReader(in, maxSecret))
	if err != nil {
		return nil, fmt.Errorf("--ca: %w", err)
	}
	// The parser's error may quote the key.
	var secret corev1.Secret
	if yaml.Unmarshal(text, &secret) != nil || secret.Kind != "Secret" {
		return nil, fmt.Errorf("--ca %q is neither a directory nor a Secret as `kubectl get secret NAME -o json` prints it", c.source)
	}
	ca, err := pki.LoadAuthority(pki.FromData(secret.Data))
	if err != nil {
		return nil, fmt.Errorf("the Secret %q: %w", secret.Name, err)
	}
	return ca, nil
}

func readAuthority(dir string) (ca *pki.Authority, err error) {
	files, err := pki.Read(dir)
	if err == nil {
		ca, err = pki.LoadAuthority(files)
	}
	if err != nil {
		return nil, fmt.Errorf("the CA in %q: %w", dir, err)
	}
	return ca, nil
}

func newPKISiteCommand() *cobra.Command {
	var (
		source  caFlag
		hub     serverFlags
		volumes []string
		name    string
	)
	cmd := &cobra.Command{
		Use:   "site NAME --ca DIR|- --volume VOLUME --server ADDR",
		Short: "Print the Secret with which an edge cluster uses some volumes of this hub",
		Long: "Print a Secret that holds a CA for one edge cluster. That CA can vouch only for nodes, which the hub knows\n" +
			"as NODE@NAME, and only for the given volumes. `coda pki revoke '*@NAME'` shuts the whole site out.",
		Example: "  kubectl get secret --namespace kubecoda-system default-vice-ca -o json |\n" +
			"    coda pki site ship-1 --ca - --volume models --server 203.0.113.7:7243 > hub.yaml",
		Args: arguments("NAME"),
	}
	source.register(cmd)
	lifetime := newLifetimeFlag(cmd, pki.SiteLifetime)
	cmd.Flags().StringSliceVar(&volumes, "volume", nil, "a `volume` that the site may use (repeatable)")
	cmd.Flags().Var(serversFlag(&hub.servers), "server", "where the site reaches the hub's Vice, as `HOST:PORT[,HOST:PORT…]`")
	cmd.Flags().StringVar(&name, "name", "kubecoda-hub", "`name` of the Secret")
	_ = cmd.MarkFlagRequired("volume") // the flag exists
	_ = cmd.MarkFlagRequired("server") // likewise
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if problems := validation.IsDNS1123Subdomain(name); len(problems) > 0 {
			return fmt.Errorf("%q cannot name a Secret: %s", name, problems[0])
		}
		if err := rpc.CheckServers(hub.servers); err != nil {
			return err
		}
		ca, err := source.load(cmd)
		if err != nil {
			return err
		}
		site, err := ca.NewSite(args[0], volumes, *lifetime)
		if err != nil {
			return err
		}
		text, err := yaml.Marshal(join.Invitation{CA: site, Servers: hub.servers}.Secret(name))
		if err == nil {
			_, err = cmd.OutOrStdout().Write(text)
		}
		return err
	}
	return cmd
}
