package cluster

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"time"
)

// An authority is the one CA behind every certificate of a cluster.
type authority struct {
	path   string // of its certificate
	server string // the API server's HOST:PORT
	cert   *x509.Certificate
	key    *ecdsa.PrivateKey
}

func newAuthority(dir, apiAddress string) (*authority, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	cert := newCertificate("kubernetes")
	cert.IsCA, cert.BasicConstraintsValid, cert.KeyUsage = true, true, x509.KeyUsageCertSign
	der, err := x509.CreateCertificate(rand.Reader, cert, cert, key.Public(), key)
	if err != nil {
		return nil, err
	}
	ca := &authority{path: filepath.Join(dir, "ca.crt"), server: net.JoinHostPort(apiAddress, "6443"), cert: cert, key: key}
	return ca, writePEM(ca.path, "CERTIFICATE", der)
}

// issue writes base.crt and base.key for a user in a group, who may also serve
// the given addresses, and base.kubeconfig, which uses them.
func (ca *authority) issue(base, user, group string, addresses ...string) error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	keyDER, err := x509.MarshalECPrivateKey(key)
	if err != nil {
		return err
	}
	cert := newCertificate(user, group)
	cert.KeyUsage = x509.KeyUsageDigitalSignature
	cert.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth}
	for _, address := range addresses {
		cert.IPAddresses = append(cert.IPAddresses, net.ParseIP(address))
	}
	der, err := x509.CreateCertificate(rand.Reader, cert, ca.cert, key.Public(), ca.key)
	if err != nil {
		return err
	}
	return errors.Join(
		writePEM(base+".crt", "CERTIFICATE", der),
		writePEM(base+".key", "EC PRIVATE KEY", keyDER),
		writeTemplate(base+".kubeconfig", "kubeconfig.yaml", values{"Server": ca.server, "CA": ca.path, "Base": base}),
	)
}

func newCertificate(name string, groups ...string) *x509.Certificate {
	return &x509.Certificate{
		Subject:   pkix.Name{CommonName: name, Organization: groups},
		NotBefore: time.Now().Add(-time.Hour),
		NotAfter:  time.Now().AddDate(1, 0, 0),
	}
}

func writePEM(path, kind string, der []byte) error {
	return os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600)
}
