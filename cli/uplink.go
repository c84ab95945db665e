package cli

import (
	"fmt"
	"io"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/parse"
	"github.com/kubecoda/kubecoda/venus"
)

// registerUplink adds the flags that spare a node's uplink.
func registerUplink(cmd *cobra.Command, config *venus.Config) {
	flags := cmd.Flags()
	flags.Var((*rateFlag)(&config.UploadLimit), "upload-limit", "most bytes a second to send to Vice, for all volumes together; at least 4k (default: no limit)")
	flags.Var((*rateFlag)(&config.DownloadLimit), "download-limit", "most bytes a second to get from Vice, for all volumes together; at least 4k (default: no limit)")
	config.Ageing = control.DefaultAgeing
	flags.Var((*ageingFlag)(&config.Ageing), "ageing", "how long changes wait on a weak link for others that cancel them; 0s for not at all")
	flags.Var(newListenFlag(&config.PeerListen, "", parse.PeerPort), "peer-listen", "`HOST:PORT` at which to serve the other nodes of the site")
	flags.Var(addressesFlag{&config.Peers, parse.PeerPort}, "peers", "the --peer-listen addresses of up to 64 nodes of the site, which may include this one, as `HOST:PORT,…`")
}

// ageingFlag is a duration of which 0 means none, whereas to Venus it means the default.
type ageingFlag time.Duration

func (a *ageingFlag) Type() string   { return "duration" }
func (a *ageingFlag) String() string { return time.Duration(*a).String() }

func (a *ageingFlag) Set(text string) error {
	ageing, err := parse.Duration(text)
	if err != nil {
		return err
	}
	*a = ageingFlag(max(ageing, time.Nanosecond))
	return nil
}

// printUplink adds to a status what is known of the link and the peers.
func printUplink(table io.Writer, s control.Status) {
	rate := func(bytes int64) string {
		if bytes == 0 {
			return "unknown"
		}
		return humanize.SIWithDigits(float64(8*bytes), 1, "bit/s")
	}
	if s.UploadRate > 0 || s.DownloadRate > 0 {
		fmt.Fprintf(table, "Link:\t%s up, %s down\n", rate(s.UploadRate), rate(s.DownloadRate))
	}
	if s.Peers > 0 || s.PeerBytes > 0 {
		fmt.Fprintf(table, "Peers:\t%d answering, %s received\n", s.Peers, byteCount(s.PeerBytes))
	}
}
