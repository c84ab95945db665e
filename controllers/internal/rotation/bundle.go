package rotation

import (
	"crypto/x509"
	"encoding/hex"
	"slices"
	"time"

	"k8s.io/client-go/util/cert"

	"github.com/kubecoda/kubecoda/internal/pki"
)

// Issuer returns the identifier that ca puts in what it signs, in hex.
func Issuer(ca *pki.Authority) string {
	return hex.EncodeToString(parse(ca.Files().Cert)[0].SubjectKeyId)
}

// Bundle returns the certificates that ca trusts, and nothing else that its file
// may hold: the result is made public.
func Bundle(ca *pki.Authority) []byte { return encode(parse(ca.Files().CA)) }

// alsoTrusting returns ca with a bundle that has the roots of other too.
func alsoTrusting(ca, other *pki.Authority) (*pki.Authority, error) {
	missing := rootsBeyond(other, ca)
	if len(missing) == 0 {
		return ca, nil
	}
	files := ca.Files()
	files.CA = encode(append(parse(files.CA), missing...))
	return pki.LoadAuthority(files)
}

// rootsBeyond returns the roots that ca trusts and other does not.
func rootsBeyond(ca, other *pki.Authority) []*x509.Certificate {
	known := parse(other.Files().CA)
	return slices.DeleteFunc(parse(ca.Files().CA), func(root *x509.Certificate) bool { return slices.ContainsFunc(known, root.Equal) })
}

func allExpired(roots []*x509.Certificate, now time.Time) bool {
	return !slices.ContainsFunc(roots, func(root *x509.Certificate) bool { return now.Before(root.NotAfter) })
}

func parse(text []byte) []*x509.Certificate {
	certificates, _ := cert.ParseCertsPEM(text) // An Authority has been parsed before.
	return certificates
}

func encode(certificates []*x509.Certificate) []byte {
	text, _ := cert.EncodeCertificates(certificates...) // It writes to memory.
	return text
}
