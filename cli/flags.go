package cli

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/kubecoda/kubecoda/internal/parse"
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
	cmd.Flags().Var(serversFlag(&s.servers), "server", "Vice servers, as `HOST:PORT[,HOST:PORT…]`")
	_ = cmd.MarkFlagRequired("server") // the flag exists
}

// addressesFlag is a list of HOST:PORT, and can be repeated.
type addressesFlag struct {
	addresses *[]string
	// usualPort is for a HOST alone.
	usualPort uint16
}

func serversFlag(servers *[]string) addressesFlag { return addressesFlag{servers, parse.VicePort} }

func (addressesFlag) Type() string     { return "addresses" }
func (a addressesFlag) String() string { return strings.Join(*a.addresses, ",") }

func (a addressesFlag) Set(text string) error {
	more, err := parse.Addresses(text, a.usualPort)
	*a.addresses = append(*a.addresses, more...)
	return err
}

// listenFlag is a server's own address. An empty one stays so, as does the 0 that turns an operator's server off.
type listenFlag struct {
	address *string
	// usualPort is for a HOST alone.
	usualPort uint16
}

// newListenFlag returns a flag that sets address, which starts as initial.
func newListenFlag(address *string, initial string, usualPort uint16) listenFlag {
	*address = initial
	return listenFlag{address, usualPort}
}

func (listenFlag) Type() string     { return "address" }
func (l listenFlag) String() string { return *l.address }

func (l listenFlag) Set(text string) (err error) {
	if *l.address = strings.TrimSpace(text); *l.address != "" && *l.address != "0" {
		*l.address, err = parse.ListenAddress(text, l.usualPort)
	}
	return err
}

// sizeFlag is a number of bytes.
type sizeFlag int64

func (s *sizeFlag) Type() string { return "size" }
func (s *sizeFlag) String() string {
	return resource.NewQuantity(int64(*s), resource.BinarySI).String()
}

func (s *sizeFlag) Set(text string) error {
	size, err := parse.Size(text)
	*s = sizeFlag(size)
	return err
}

// rateFlag is a number of bytes a second, or 0 for no limit.
type rateFlag int64

func (r *rateFlag) Type() string   { return "rate" }
func (r *rateFlag) String() string { return (*sizeFlag)(r).String() }

func (r *rateFlag) Set(text string) error {
	rate, err := parse.Rate(text)
	*r = rateFlag(rate)
	return err
}

// useParsers has the durations, whole numbers, switches and lists among the flags of cmd and
// its subcommands read by package parse. pflag alone refuses 7d, and reads 0100 as 64.
func useParsers(cmd *cobra.Command) {
	replace := func(flag *pflag.Flag) {
		switch flag.Value.Type() {
		case "duration":
			flag.Value = parsedFlag[time.Duration]{flag.Value, parse.Duration}
			if flag.DefValue == "0s" {
				flag.DefValue = "0" // which help leaves out for any type
			}
		case "int", "int32", "int64", "uint", "uint32", "uint64":
			flag.Value = parsedFlag[int64]{flag.Value, parse.Int}
		case "stringSlice", "stringToString":
			flag.Value = parsedFlag[string]{flag.Value, func(text string) (string, error) { return strings.Join(parse.List(text), ","), nil }}
			flag.DefValue = "" // help leaves that out for any type
		case "bool":
			flag.Value = parsedFlag[bool]{flag.Value, parse.Bool}
		}
	}
	cmd.Flags().VisitAll(replace)
	cmd.PersistentFlags().VisitAll(replace)
	for _, below := range cmd.Commands() {
		useParsers(below)
	}
}

// parsedFlag hands a flag its value in the form in which Go prints it.
type parsedFlag[T any] struct {
	pflag.Value
	parse func(string) (T, error)
}

func (f parsedFlag[T]) Set(text string) error {
	value, err := f.parse(text)
	if err != nil {
		return err
	}
	return f.Value.Set(fmt.Sprint(value))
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
	format, err := parse.Choice("the format", text, "text", "json")
	o.json = format == "json"
	return err
}
