package pki

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"time"
)

// The usual lifetimes.
const (
	AuthorityLifetime   = 10 * 365 * 24 * time.Hour
	SiteLifetime        = 5 * 365 * 24 * time.Hour
	CertificateLifetime = 365 * 24 * time.Hour
)

// backdate lets a machine whose clock is behind accept a new certificate.
const backdate = 24 * time.Hour

// Authority is a CA with its key. It never changes. Nothing that it signs
// outlives it, whatever lifetime is asked for.
type Authority struct {
	files Files
	// chain starts with the CA's own certificate.
	chain, roots []*x509.Certificate
	key          crypto.Signer
	// claim is that of a site, or has only the times.
	claim Identity
}

// NewAuthority makes a CA.
func NewAuthority(lifetime time.Duration) (*Authority, error) {
	private, key, err := newKey()
	if err != nil {
		return nil, err
	}
	template := caTemplate(fmt.Sprintf("KubeCoda CA %.8s", rand.Text()), lifetime)
	root, err := create(template, template, private.Public(), private)
	if err != nil {
		return nil, err
	}
	return LoadAuthority(Files{CA: encodeCertificates(root), Cert: encodeCertificates(root), Key: key})
}

// LoadAuthority accepts any CA's certificate and key. Without files.CA, peers
// trust that certificate itself.
func LoadAuthority(files Files) (*Authority, error) {
	pair, chain, err := files.pair()
	if err != nil {
		return nil, err
	}
	own := chain[0]
	if !own.IsCA || own.KeyUsage != 0 && own.KeyUsage&x509.KeyUsageCertSign == 0 {
		return nil, fmt.Errorf("%s is not the certificate of a CA; make one with coda pki init", CertName)
	}
	if len(files.CA) == 0 {
		files.CA = encodeCertificates(own)
	}
	a := &Authority{files: files, chain: chain}
	a.key, _ = pair.PrivateKey.(crypto.Signer) // all that tls parses are
	if a.roots, err = files.roots(); err != nil {
		return nil, err
	}
	if a.claim, err = claimOf(own); err == nil && a.claim.Role == "" {
		a.claim.Issued = own.NotBefore
		if own.NotAfter.Sub(own.NotBefore) > backdate {
			a.claim.Issued = own.NotBefore.Add(backdate)
		}
	}
	return a, err
}

// Format implements fmt.Formatter, and shows no key.
func (a *Authority) Format(f fmt.State, _ rune) { _, _ = fmt.Fprint(f, a.chain[0].Subject) }

// Files returns what LoadAuthority takes. CA is the bundle that peers should trust.
func (a *Authority) Files() Files { return a.files }

// Site returns the name and the volumes of a site's CA, and nothing for another.
func (a *Authority) Site() (name string, volumes []string) { return a.claim.Name, a.claim.Volumes }

// Expires returns when the CA's certificate does.
func (a *Authority) Expires() time.Time { return a.claim.Expires }

// Due reports whether two thirds of the CA's life are over.
func (a *Authority) Due(now time.Time) bool { return a.claim.Due(now) }

// CheckTime says why the CA is not valid at now: it has expired, or was made by a clock that
// was ahead, or now is wrong.
func (a *Authority) CheckTime(now time.Time) error {
	if err := checkTime(a.chain[0], now); err != nil {
		return fmt.Errorf("the CA %w", err)
	}
	return nil
}

// Signed reports whether this CA, and not an earlier one, signed a PEM certificate.
func (a *Authority) Signed(certificate []byte) bool {
	chain, err := parseCertificates(certificate)
	return err == nil && chain[0].CheckSignatureFrom(a.chain[0]) == nil
}

// Issue makes a key and a certificate for id.
func (a *Authority) Issue(id Identity, lifetime time.Duration) (Files, error) {
	private, key, err := newKey()
	if err != nil {
		return Files{}, err
	}
	certificate, err := a.certify(id, private.Public(), lifetime)
	return Files{CA: a.files.CA, Cert: certificate, Key: key}, err
}

// Sign returns the PEM chain of a certificate for id. Of the request it takes
// only the key: the caller must know that its sender is id.
func (a *Authority) Sign(request []byte, id Identity, lifetime time.Duration) ([]byte, error) {
	parsed, err := parseRequest(request)
	if err != nil {
		return nil, err
	}
	return a.certify(id, parsed.PublicKey, lifetime)
}

func (a *Authority) certify(id Identity, key crypto.PublicKey, lifetime time.Duration) ([]byte, error) {
	if err := id.validate(); err != nil {
		return nil, err
	}
	template := newTemplate(id.Name, lifetime)
	template.URIs = []*url.URL{id.uri(time.Now())}
	template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth}
	chain, err := a.sign(template, key)
	if err == nil {
		_, err = identify(chain)
	}
	if err != nil {
		return nil, err
	}
	return encodeCertificates(chain...), nil
}

// NewSite makes the CA of an edge cluster. Whoever holds it can vouch only for
// nodes, whose names end in @name, and only for the given volumes.
func (a *Authority) NewSite(name string, volumes []string, lifetime time.Duration) (*Authority, error) {
	id := Identity{Role: site, Name: name, Volumes: volumes}
	if err := id.validate(); err != nil {
		return nil, err
	}
	if a.claim.Role == site || a.chain[0].MaxPathLenZero {
		return nil, errors.New("this CA may not sign other CAs, so it cannot make a site")
	}
	private, key, err := newKey()
	if err != nil {
		return nil, err
	}
	template := caTemplate("KubeCoda site "+name, lifetime)
	template.URIs, template.MaxPathLenZero = []*url.URL{id.uri(time.Now())}, true
	chain, err := a.sign(template, private.Public())
	if err != nil {
		return nil, err
	}
	return LoadAuthority(Files{CA: a.files.CA, Cert: encodeCertificates(chain...), Key: key})
}

// Rotate makes the CA's successor. Its bundle trusts both, and the old CA
// vouches for the new one, so holders of either's files accept each other and
// can be given new ones in any order. Retire ends that.
func (a *Authority) Rotate(lifetime time.Duration) (*Authority, error) {
	if a.claim.Role == site {
		return nil, errors.New("a site's CA cannot rotate itself; make a new one at the hub")
	}
	next, err := NewAuthority(lifetime)
	if err != nil {
		return nil, err
	}
	files, root := next.files, next.chain[0]
	if a.CheckTime(time.Now()) == nil {
		vouched, err := a.sign(caTemplate(root.Subject.CommonName, lifetime), root.PublicKey)
		if err != nil {
			return nil, err
		}
		files.Cert = slices.Concat(files.Cert, encodeCertificates(vouched...))
	}
	live := slices.DeleteFunc(slices.Clone(a.roots), func(c *x509.Certificate) bool { return time.Now().After(c.NotAfter) })
	files.CA = slices.Concat(files.CA, encodeCertificates(live...))
	return LoadAuthority(files)
}

// Retire returns the CA with a bundle that trusts none of its predecessors.
func (a *Authority) Retire() (*Authority, error) {
	if !isSelfSigned(a.chain[0]) {
		return nil, errors.New("this CA is signed by another, so it has no predecessors to retire")
	}
	own := encodeCertificates(a.chain[0])
	return LoadAuthority(Files{CA: own, Cert: own, Key: a.files.Key})
}

// sign returns a new certificate, followed by those that lead from it to a root.
func (a *Authority) sign(template *x509.Certificate, key crypto.PublicKey) ([]*x509.Certificate, error) {
	if err := a.CheckTime(time.Now()); err != nil {
		return nil, err
	}
	if template.NotAfter.After(a.Expires()) {
		template.NotAfter = a.Expires()
	}
	certificate, err := create(template, a.chain[0], key, a.key)
	return append([]*x509.Certificate{certificate}, slices.DeleteFunc(slices.Clone(a.chain), isSelfSigned)...), err
}

func isSelfSigned(c *x509.Certificate) bool { return bytes.Equal(c.RawIssuer, c.RawSubject) }

func newTemplate(name string, lifetime time.Duration) *x509.Certificate {
	now := time.Now()
	return &x509.Certificate{
		Subject:   pkix.Name{CommonName: fmt.Sprintf("%.64s", name)},
		NotBefore: now.Add(min(lifetime, 0) - backdate), NotAfter: now.Add(lifetime),
		KeyUsage: x509.KeyUsageDigitalSignature, BasicConstraintsValid: true,
	}
}

func caTemplate(name string, lifetime time.Duration) *x509.Certificate {
	template := newTemplate(name, lifetime)
	template.IsCA, template.KeyUsage = true, x509.KeyUsageCertSign
	return template
}

func create(template, parent *x509.Certificate, key crypto.PublicKey, signer crypto.Signer) (*x509.Certificate, error) {
	der, err := x509.CreateCertificate(rand.Reader, template, parent, key, signer)
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(der)
}

func day(t time.Time) string { return t.UTC().Format("2006-01-02 15:04 UTC") }
