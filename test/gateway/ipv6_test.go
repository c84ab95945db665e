package gateway

import (
	"net/http"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/pki/pkitest"
	"github.com/kubecoda/kubecoda/test/rig"
)

func TestGroupAndPeersUseOnlyIPv6(t *testing.T) {
	t.Parallel()
	needNetwork(t)
	h := &hub{t: t, ca: pkitest.New(t)}
	// The first has the usual port, and the last is link-local.
	members := map[string]string{"a": "2001:db8::1", "b": "[2001:db8::1]:7253", "c": "[fe80::1%lo]:7263"}
	peers := "a=" + members["a"] + ",b=" + members["b"] + ",c=" + members["c"]
	for name, address := range members {
		args := []string{"vice", "--data", t.TempDir(), "--id", name, "--listen", address, "--peers", peers, "--tls-dir", h.ca.Dir(pki.Member, name)}
		if name == "a" {
			args = append(args, "--metrics-listen", "[::1]:8080")
		}
		rig.Start(t, "member "+name, args...).AwaitLine("address=")
	}
	admin := h.ca.Dir(pki.Admin, "me")
	rig.Eventually(t, func() error {
		_, err := rig.Run(rig.Command("volume", "create", rig.VolumeName, "--server", members["c"], "--tls-dir", admin))
		return err
	})
	listing := rig.Coda(t, "vice", "members", "--server", members["a"], "--tls-dir", admin)
	for _, address := range []string{"[2001:db8::1]:7243", members["b"], members["c"]} {
		if !strings.Contains(listing, address) {
			t.Errorf("%s is not among the members:\n%s", address, listing)
		}
	}
	metrics, err := http.Get("http://[::1]:8080/metrics")
	rig.Check(t, err)
	defer metrics.Body.Close()
	if metrics.StatusCode != http.StatusOK {
		t.Error("/metrics gives", metrics.Status)
	}

	first := h.mount("first", members["b"], "--peer-listen", "[2001:db8::1]")
	second := h.mount("second", members["c"], "--peers", "2001:db8::1")
	wantSharing(first, second)
	if status := second.Status(); status.PeerBytes == 0 {
		t.Errorf("nothing came from the peer: %+v", status)
	}
}
