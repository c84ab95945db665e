// Package pkitest makes certificates for tests.
package pkitest

import (
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/pki"
)

// CA is an authority whose failures end the test.
type CA struct {
	*pki.Authority
	t testing.TB
}

// New makes a CA.
func New(t testing.TB) CA {
	t.Helper()
	ca, err := pki.NewAuthority(pki.AuthorityLifetime)
	if err != nil {
		t.Fatal(err)
	}
	return CA{ca, t}
}

// NewSite makes the CA of a site.
func (ca CA) NewSite(name string, volumes ...string) CA {
	ca.t.Helper()
	site, err := ca.Authority.NewSite(name, volumes, pki.SiteLifetime)
	if err != nil {
		ca.t.Fatal(err)
	}
	return CA{site, ca.t}
}

// Dir returns a new TLS directory for a holder.
func (ca CA) Dir(role pki.Role, name string, volumes ...string) string {
	ca.t.Helper()
	dir := ca.t.TempDir()
	ca.Write(dir, pki.Identity{Role: role, Name: name, Volumes: volumes}, pki.CertificateLifetime)
	return dir
}

// Write gives dir a new certificate. With a negative lifetime it has expired.
func (ca CA) Write(dir string, id pki.Identity, lifetime time.Duration) {
	ca.t.Helper()
	files, err := ca.Issue(id, lifetime)
	if err == nil {
		err = files.Write(dir)
	}
	if err != nil {
		ca.t.Fatal(err)
	}
}
