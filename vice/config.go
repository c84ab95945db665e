package vice

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/vice/internal/roster"
)

// The defaults of Config.
const (
	DefaultUploadGrace   = 48 * time.Hour
	DefaultScrubInterval = 7 * 24 * time.Hour
)

// Config says how to run a server.
type Config struct {
	DataDir, Listen string
	// MetricsListen, unless empty, is where /metrics, /readyz and /healthz are served over plain HTTP.
	MetricsListen string
	// TLSDir holds ca.crt, tls.crt and tls.key, of the role member. They are reread
	// when they change. Without it, Insecure must be set.
	TLSDir   string
	Insecure bool
	Logger   *slog.Logger

	// ID is the member's name. A member that is alone needs none.
	ID string
	// Peers are the addresses of all members, this one included, by name. They
	// found a group when all of them are empty. Without Peers, an empty member
	// founds a group of one.
	Peers map[string]string
	// Join keeps an empty member from founding a group by itself.
	Join bool

	// UploadGrace is how long contents that no commit has named are kept after they were
	// last uploaded or asked about.
	UploadGrace time.Duration
	// ScrubInterval is the time between checks of all data.
	ScrubInterval time.Duration
}

// complete checks the settings and fills in the defaults.
func (c Config) complete() (Config, error) {
	_, listed := c.Peers[c.ID]
	switch {
	case c.ID == "" && (c.Join || len(c.Peers) > 0):
		return c, errors.New("give --id NAME, by which the group knows this member")
	case len(c.Peers) > 0 && !listed:
		return c, fmt.Errorf("--peers must list this member, %q, too; it has %v", c.ID, roster.Names(c.Peers))
	case c.UploadGrace < 0 || c.ScrubInterval < 0:
		return c, errors.New("--upload-grace and --scrub-interval must not be negative")
	case c.Listen == "":
		return c, errors.New("give --listen HOST:PORT")
	case len(c.Peers) > 0:
		if err := roster.Validate(c.Peers); err != nil {
			return c, fmt.Errorf("--peers: %w", err)
		}
	}
	c.ID, c.Logger = cmp.Or(c.ID, "vice"), cmp.Or(c.Logger, slog.Default())
	c.UploadGrace, c.ScrubInterval = cmp.Or(c.UploadGrace, DefaultUploadGrace), cmp.Or(c.ScrubInterval, DefaultScrubInterval)
	return c, protocol.CheckName("member", c.ID)
}
