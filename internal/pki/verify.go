package pki

import (
	"crypto/x509"
	"errors"
	"fmt"
	"time"
)

// maxChain bounds the certificates that a peer may present.
const maxChain = 10

// verify returns who holds the first certificate of chain. Its errors complete
// a sentence that starts with whose certificate it is.
func verify(chain []*x509.Certificate, roots *x509.CertPool) (Identity, error) {
	now := time.Now()
	if len(chain) == 0 || len(chain) > maxChain {
		return Identity{}, fmt.Errorf("certificate must come in a chain of 1 to %d", maxChain)
	}
	if err := checkTime(chain[0], now); err != nil {
		return Identity{}, fmt.Errorf("certificate %w", err)
	}
	paths, err := chain[0].Verify(x509.VerifyOptions{
		Roots: roots, Intermediates: poolOf(chain[1:]), CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	})
	if invalid, isInvalid := errors.AsType[x509.CertificateInvalidError](err); isInvalid && invalid.Reason == x509.Expired {
		return Identity{}, fmt.Errorf("certificate is from a CA that %w", checkTime(invalid.Cert, now))
	}
	if errors.As(err, new(x509.UnknownAuthorityError)) {
		return Identity{}, fmt.Errorf("certificate is not from a CA in %s", CAName)
	} else if err != nil {
		return Identity{}, fmt.Errorf("certificate is invalid: %w", err)
	}
	// Paths differ only in which CAs vouch for their successors. Take the one that lasts.
	var best Identity
	for _, path := range paths {
		id, err := identify(path)
		if err != nil {
			return Identity{}, fmt.Errorf("certificate is invalid: %w", err)
		}
		if id.Expires.After(best.Expires) {
			best = id
		}
	}
	return best, nil
}

// checkTime refuses a certificate that is not valid at now. Its error completes a sentence
// about the certificate, and names the clock, which may be what is wrong.
func checkTime(certificate *x509.Certificate, now time.Time) error {
	switch {
	case now.After(certificate.NotAfter):
		return fmt.Errorf("expired on %s, and this machine's clock says %s", day(certificate.NotAfter), day(now))
	case now.Before(certificate.NotBefore):
		return fmt.Errorf("is not valid before %s, and this machine's clock says %s", day(certificate.NotBefore), day(now))
	}
	return nil
}
