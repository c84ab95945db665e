package vice

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

// tlsDir returns a directory with one certificate, its own CA, for all of g.
func tlsDir(t *testing.T, g group) string {
	t.Helper()
	public, private, err := ed25519.GenerateKey(rand.Reader)
	check(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true}
	for _, address := range g.addresses() {
		host, _, _ := net.SplitHostPort(address)
		template.IPAddresses = append(template.IPAddresses, net.ParseIP(host))
	}
	certificate := &pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, public, private))(t)}
	key := &pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))(t)}
	dir := t.TempDir()
	for name, block := range map[string]*pem.Block{"ca.crt": certificate, "tls.crt": certificate, "tls.key": key} {
		check(t, os.WriteFile(filepath.Join(dir, name), pem.EncodeToMemory(block), 0o600))
	}
	return dir
}

func TestGroupOverTLS(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	dir := tlsDir(t, g)
	for _, m := range g {
		m.config.Insecure, m.config.TLSDir = false, dir
	}
	_, followers := g.start().settle()
	followers[0].create("v", protocol.Settings{})
	followers[1].wantFiles(followers[0].write("v", files{"f": "secret"}), files{"f": "secret"})
	_, err := rpc.Dial(t.Context(), []string{g[0].config.Listen}, insecure)
	wantError(t, err, protocol.ErrUnavailable, "differs about TLS")
}
