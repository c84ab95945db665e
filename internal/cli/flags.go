package cli

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/kubecoda/kubecoda/internal/rpc"
)

// transportFlags are --tls-dir and --insecure.
type transportFlags struct{ rpc.Security }

func (t *transportFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&t.TLSDir, "tls-dir", "", "`directory` with ca.crt, tls.crt and tls.key for mutual TLS")
	cmd.Flags().BoolVar(&t.Insecure, "insecure", false, "use plaintext, and authenticate nobody")
}

// serverFlags say how to reach a volume storage group.
type serverFlags struct {
	transportFlags
	servers []string
}

func (s *serverFlags) register(cmd *cobra.Command) {
	s.transportFlags.register(cmd)
	cmd.Flags().StringSliceVar(&s.servers, "server", nil, "Vice servers, as `HOST:PORT[,HOST:PORT…]`")
	_ = cmd.MarkFlagRequired("server") // the flag exists
}

// addresses returns the servers, without the spaces that people put after commas.
func (s *serverFlags) addresses() (addresses []string) {
	for _, server := range s.servers {
		addresses = append(addresses, strings.TrimSpace(server))
	}
	return addresses
}

// sizeFlag is a number of bytes, written as a Kubernetes quantity.
type sizeFlag int64

func (s *sizeFlag) Type() string { return "size" }
func (s *sizeFlag) String() string {
	return resource.NewQuantity(int64(*s), resource.BinarySI).String()
}

func (s *sizeFlag) Set(text string) error {
	size, err := parseSize(text)
	*s = sizeFlag(size)
	return err
}

func parseSize(text string) (int64, error) {
	const most = 1 << 62
	text = strings.TrimSpace(text)
	quantity, err := resource.ParseQuantity(text)
	// "500m" is half a byte to Kubernetes, and never what was meant.
	if err != nil || strings.ContainsAny(text, "mun") || quantity.Sign() < 0 || quantity.AsApproximateFloat64() > most {
		return 0, fmt.Errorf("%q is not a size; write it like 500Mi, 10Gi or 2T", text)
	}
	return quantity.Value(), nil
}

// outputFlag is -o, which asks for JSON instead of text.
type outputFlag struct{ json bool }

func (o *outputFlag) register(cmd *cobra.Command) {
	cmd.Flags().VarP(o, "output", "o", "text or json")
}

func (o *outputFlag) Type() string { return "format" }

func (o *outputFlag) String() string {
	if o.json {
		return "json"
	}
	return "text"
}

func (o *outputFlag) Set(text string) error {
	if text != "json" && text != "text" {
		return errors.New("choose text or json")
	}
	o.json = text == "json"
	return nil
}
