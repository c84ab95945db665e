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
	switch {
	case len(chain) == 0 || len(chain) > maxChain:
		return Identity{}, fmt.Errorf("certificate must come in a chain of 1 to %d", maxChain)
	case now.After(chain[0].NotAfter):
		return Identity{}, fmt.Errorf("certificate expired on %s", day(chain[0].NotAfter))
	case now.Before(chain[0].NotBefore):
		return Identity{}, fmt.Errorf("certificate is not valid before %s, and this machine's clock says %s", day(chain[0].NotBefore), day(now))
	}
	paths, err := chain[0].Verify(x509.VerifyOptions{
		Roots: roots, Intermediates: poolOf(chain[1:]), CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	})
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
