package gateway

import (
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

// startHAProxy passes on TCP from address, as the rules say.
func startHAProxy(t *testing.T, address, options string, rules ...string) {
	t.Helper()
	config := writeFile(t, `
global
  maxconn 100
listen gateway
  mode tcp
  bind %s %s
  timeout connect 1m
  timeout client 5m
  timeout server 5m
  %s
`, address, options, strings.Join(rules, "\n  "))
	startProgram(t, address, "haproxy", "-db", "-f", config)
}

func TestNodeReachesAHubBehindSNIPassthrough(t *testing.T) {
	t.Parallel()
	needNetwork(t, "haproxy")
	h := startHub(t)
	startHAProxy(t, "127.0.0.1:443", "",
		"tcp-request inspect-delay 1m",
		"tcp-request content reject unless { req.ssl_sni -i localhost }",
		"server hub "+h.at("127.0.0.1"))

	wantSharing(h.mount("shop", "localhost:443"), h.mount("office", h.at("::1")))
	// An IP address is sent as no name, so the router has nothing to go by.
	rig.WantRefusal(t, h.list("127.0.0.1:443"), "cannot reach Vice at 127.0.0.1:443")
}
