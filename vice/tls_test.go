package vice

import (
	"testing"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/pki/pkitest"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

func TestGroupOverTLS(t *testing.T) {
	t.Parallel()
	g, ca := newGroup(t, 3), pkitest.New(t)
	for _, m := range g {
		m.config.Insecure, m.config.TLSDir = false, ca.Dir(pki.Member, m.config.ID)
	}
	_, followers := g.start().settle()
	followers[0].create("v", protocol.Settings{})
	followers[1].wantFiles(followers[0].write("v", files{"f": "secret"}), files{"f": "secret"})
	_, err := rpc.Dial(t.Context(), []string{g[0].config.Listen}, insecure)
	wantError(t, err, protocol.ErrUnavailable, "differs about TLS")
}
