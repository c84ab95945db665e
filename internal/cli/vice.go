package cli

import (
	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/vice"
)

func newViceCommand() *cobra.Command {
	var (
		config    vice.Config
		transport transportFlags
	)
	cmd := &cobra.Command{
		Use:   "vice --data DIR --listen HOST:PORT",
		Short: "Run a file server",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			config.TLSDir, config.Insecure = transport.TLSDir, transport.Insecure
			server, err := vice.Start(config)
			if err != nil {
				return err
			}
			<-cmd.Context().Done()
			return server.Close()
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&config.DataDir, "data", "", "`directory` that holds the volumes")
	flags.StringVar(&config.Listen, "listen", ":7243", "`HOST:PORT` for nodes and for other members")
	flags.StringVar(&config.ID, "id", "", "this member's `name`")
	flags.StringToStringVar(&config.Peers, "peers", nil, "every member, as `NAME=HOST:PORT,…`")
	transport.register(cmd)
	return cmd
}
