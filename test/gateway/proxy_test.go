package gateway

import (
	"strings"
	"testing"

	"k8s.io/client-go/util/cert"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/test/rig"
)

func startTinyproxy(t *testing.T, port string) *rig.Job {
	t.Helper()
	config := writeFile(t, "Port %s\nListen 127.0.0.1\nBasicAuth me secret\nLogLevel Connect\n", port)
	return startProgram(t, "127.0.0.1:"+port, "tinyproxy", "-d", "-c", config)
}

func TestNodeWorksThroughAProxyAndItsOutage(t *testing.T) {
	needNetwork(t, "tinyproxy")
	h := startHub(t)
	office := h.mount("office", h.at("::1"))
	proxy := startTinyproxy(t, "3128")
	t.Setenv("HTTPS_PROXY", "http://me:secret@127.0.0.1:3128")
	shop := h.mount("shop", h.at("192.0.2.1"))
	wantSharing(shop, office)

	// The hub itself stays within reach, so only a node that uses the proxy notices.
	proxy.Kill()
	shop.AwaitState(control.Disconnected)
	shop.Write("late", "written meanwhile")
	startTinyproxy(t, "3128")
	shop.Sync()
	office.AwaitTree(shop.Tree())
}

func TestEachKindOfProxyCarriesCalls(t *testing.T) {
	t.Parallel()
	needNetwork(t, "tinyproxy", "haproxy", "microsocks")
	h := startHub(t)
	startTinyproxy(t, "3129")
	startProgram(t, "127.0.0.1:1080", "microsocks", "-i", "127.0.0.1", "-u", "me", "-P", "secret")
	chain, key, err := cert.GenerateSelfSignedCertKey("127.0.0.1", nil, nil)
	rig.Check(t, err)
	startHAProxy(t, "127.0.0.1:8443", "ssl crt "+writeFile(t, "%s%s", chain, key), "server proxy 127.0.0.1:3129")
	trust := "SSL_CERT_FILE=" + writeFile(t, "%s", chain)

	for _, proxy := range []string{"me:secret@127.0.0.1:3129", "https://me:secret@127.0.0.1:8443", "socks5://me:secret@127.0.0.1"} {
		for _, server := range []string{h.at("192.0.2.1"), h.at("2001:db8::1")} {
			h.wantAnswer(server, "HTTPS_PROXY="+proxy, trust)
		}
		wrong := "HTTPS_PROXY=" + strings.Replace(proxy, "secret", "wrong", 1)
		rig.WantRefusal(t, h.list(h.at("192.0.2.1"), wrong, trust), "through the proxy 127.0.0.1:")
		h.wantAnswer(h.at("192.0.2.1"), wrong, "NO_PROXY=192.0.2.0/24")
	}
}

func TestTroubleWithAProxyIsNamed(t *testing.T) {
	t.Parallel()
	needNetwork(t, "tinyproxy")
	h := startHub(t)
	startTinyproxy(t, "3130")
	for proxy, cause := range map[string]string{
		"127.0.0.1:3130":         "127.0.0.1:3130 (the proxy answers \"407 ",
		"127.0.0.1:3131":         "127.0.0.1:3131 (connect: connection refused)",
		h.at("127.0.0.1"):        "does not answer as an HTTP proxy",
		"ftp://127.0.0.1:3130":   "HTTPS_PROXY is not a proxy's URL",
		"https://127.0.0.1:3130": "through the proxy 127.0.0.1:3130",
	} {
		rig.WantRefusal(t, h.list(h.at("192.0.2.1"), "HTTPS_PROXY="+proxy), cause)
	}

	for proxy, finding := range map[string]string{"me:secret@127.0.0.1:3130": "through the proxy 127.0.0.1:3130 answers", "127.0.0.1:3130": "Check HTTPS_PROXY"} {
		doctor := rig.Command("doctor", "--server", h.at("192.0.2.1"), "--tls-dir", h.ca.Dir(pki.Node, "n"))
		doctor.Env = append(doctor.Env, "HTTPS_PROXY="+proxy)
		if output, _ := doctor.CombinedOutput(); !strings.Contains(string(output), finding) || strings.Contains(string(output), "secret") {
			t.Errorf("with %s, coda doctor says:\n%s", proxy, output)
		}
	}
}
