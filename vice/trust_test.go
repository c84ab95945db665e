package vice

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/pki/pkitest"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

// newSecureGroup is newGroup on mutual TLS.
func newSecureGroup(t *testing.T, size int) (group, pkitest.CA) {
	g, ca := newGroup(t, size), pkitest.New(t)
	for _, m := range g {
		m.config.Insecure, m.config.TLSDir = false, ca.Dir(pki.Member, m.config.ID)
	}
	return g, ca
}

func (m *member) dial(t *testing.T, tlsDir string) (*member, error) {
	client, err := rpc.Dial(t.Context(), []string{m.config.Listen}, rpc.Security{TLSDir: tlsDir})
	if err == nil {
		t.Cleanup(func() { _ = client.Close() })
	}
	return &member{Client: client, t: t, config: m.config}, err
}

// as returns m as the holder of a TLS directory reaches it.
func (m *member) as(t *testing.T, tlsDir string) *member {
	t.Helper()
	return must(retried(t, func() (*member, error) { return m.dial(t, tlsDir) }))(t)
}

func (m *member) get(path string) (status int, body string) {
	m.t.Helper()
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	response := must(client.Get("http://" + m.config.MetricsListen + path))(m.t)
	defer response.Body.Close()
	return response.StatusCode, string(must(io.ReadAll(response.Body))(m.t))
}

func (m *member) awaitMetrics(lines ...string) {
	m.t.Helper()
	eventually(m.t, "the metrics are as they should be", func() error {
		_, body := m.get("/metrics")
		for _, line := range lines {
			if !strings.Contains(body, "\n"+metricPrefix+line) {
				return fmt.Errorf("no %s in %s", line, body)
			}
		}
		return nil
	})
}

func TestWhoCanConnect(t *testing.T) {
	t.Parallel()
	g, ca := newSecureGroup(t, 1)
	m := g.start()[0]
	m.awaitMetrics(`refusals_total{reason="certificate"} 0`)
	m.as(t, ca.Dir(pki.Node, "n"))

	_, err := rpc.Dial(t.Context(), []string{m.config.Listen}, insecure)
	wantError(t, err, protocol.ErrUnavailable, "differs about TLS")
	_, err = m.dial(t, t.TempDir())
	wantError(t, err, protocol.ErrCertificate, "no certificate yet")
	stranger := pkitest.New(t).Dir(pki.Admin, "x")
	_, err = m.dial(t, stranger)
	wantError(t, err, protocol.ErrCertificate, "(its certificate is not from a CA in ca.crt)")

	// These have no scruples: Vice itself must refuse them.
	bundle := must(pki.Read(stranger))(t)
	bundle.CA = append(bundle.CA, ca.Files().CA...)
	expired := must(ca.Issue(pki.Identity{Role: pki.Node, Name: "n"}, -time.Hour))(t)
	for _, files := range []pki.Files{bundle, expired} {
		conn := m.connect(t, rpc.Security{Keyring: files.Keyring()})
		if code := call(t.Context(), conn, "/kubecoda.vice.v1.Vice/Probe"); code.String() != "Unavailable" {
			t.Errorf("a probe gave %s", code)
		}
	}
	if _, body := m.get("/metrics"); strings.Contains(body, `reason="certificate"} 0`) {
		t.Error("no refusal was counted")
	}

	// A node cannot pose as Vice.
	other := newMember(t, "b")
	other.config.Insecure, other.config.TLSDir = false, ca.Dir(pki.Node, "n")
	_, err = Start(other.config)
	wantError(t, err, nil, "has the role node")
	ca.Write(m.config.TLSDir, pki.Identity{Role: pki.Node, Name: "n"}, time.Hour)
	_, err = m.dial(t, other.config.TLSDir)
	wantError(t, err, protocol.ErrCertificate, "its certificate has the role node")
}

func TestCertificatesAndTheCARotateUnderLoad(t *testing.T) {
	t.Parallel()
	g, ca := newSecureGroup(t, 3)
	_, followers := g.start().settle()
	followers[0].create("v", protocol.Settings{})
	nodeDir, staleDir := ca.Dir(pki.Node, "n"), ca.Dir(pki.Node, "stale")
	node, stale := followers[0].as(t, nodeDir), followers[0].as(t, staleDir)
	holders := map[string]pki.Identity{nodeDir: {Role: pki.Node, Name: "n"}}
	for _, m := range g {
		holders[m.config.TLSDir] = pki.Identity{Role: pki.Member, Name: m.config.ID}
	}

	v, written := node.volume("v"), files{}
	write := func() {
		name := fmt.Sprint(len(written))
		written[name] = "contents " + name
		v = node.write("v", files{name: written[name]})
	}
	watching, stop := context.WithCancel(t.Context())
	defer stop()
	var watch errgroup.Group
	id := v.ID
	watch.Go(func() error { return stale.Watch(watching, id, func(protocol.Volume) {}) })
	next := must(ca.Rotate(pki.AuthorityLifetime))(t)
	for _, step := range []*pki.Authority{next, must(next.Retire())(t)} {
		must(stale.Volume(t.Context(), "v"))(t)
		ca.Authority = step
		for dir, id := range holders {
			ca.Write(dir, id, time.Hour)
			write()
		}
	}

	// The old CA's last holder is cut off, on the connection that it has open.
	wantError(t, watch.Wait(), protocol.ErrUnavailable, "")
	check(t, os.WriteFile(filepath.Join(staleDir, pki.CAName), next.Files().CA, 0o600))
	if _, err := followers[0].dial(t, staleDir); err == nil {
		t.Error("a certificate of the retired CA is accepted")
	}
	write()
	g.settle()
	for _, m := range g {
		m.wantFiles(v, written)
	}
}

func TestMetricsAndProbes(t *testing.T) {
	t.Parallel()
	g, ca := newSecureGroup(t, 3)
	if status, _ := g[0].start().get("/readyz"); status != http.StatusServiceUnavailable {
		t.Errorf("without a quorum /readyz gives %d", status)
	}
	if status, _ := g[0].get("/healthz"); status != http.StatusOK {
		t.Errorf("/healthz gives %d", status)
	}
	g[0].awaitMetrics("has_quorum 0", "ready 0", "is_leader 0", "commits_total 0", "volumes 0")
	g[1].start()
	g[2].start()
	leader, followers := g.settle()
	if status, _ := g[0].get("/readyz"); status != http.StatusOK {
		t.Errorf("/readyz gives %d", status)
	}

	leader.create("v", protocol.Settings{})
	v := leader.write("v", files{"f": "base"})
	seen := leader.root(v)
	leader.send(v, seen, files{"f": "one"})
	leader.send(v, seen, files{"f": "other"})
	if _, err := leader.as(t, ca.Dir(pki.Node, "n")).Group(t.Context()); !errors.Is(err, protocol.ErrDenied) {
		t.Error(err)
	}
	expires := must(pki.OpenDir(leader.config.TLSDir).Identity())(t).Expires
	leader.awaitMetrics("is_leader 1", `refusals_total{reason="denied"} 1`, fmt.Sprint("certificate_expiry_timestamp_seconds ", float64(expires.Unix())))
	followers[0].awaitMetrics("has_quorum 1", "is_leader 0", "volumes 1", `open_conflicts{volume="v"} 1`, `volume_bytes{volume="v"} 8`,
		"disk_full 0", "disk_free_bytes ", "disk_size_bytes ", "lost_versions 0", "applied_index ")
	if _, body := leader.get("/metrics"); strings.Contains(body, "commits_total 0\n") {
		t.Error("no commit was counted")
	}
}
