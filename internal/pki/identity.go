// Package pki says who is at the other end of a connection. It makes CAs and
// certificates, keeps them in directories that have the layout of a Kubernetes
// TLS Secret, and verifies peers by role, since addresses change.
package pki

import (
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/kubecoda/kubecoda/internal/vicename"
)

// Role is what the holder of a certificate is for.
type Role string

// The roles.
const (
	// Admin manages volumes and the group, and reads and writes every volume.
	Admin Role = "admin"
	// Member is a Vice server.
	Member Role = "member"
	// Node reads and writes the volumes that let it.
	Node Role = "node"
	// User is a person, who reads or writes some volumes without mounting them.
	User Role = "user"
	// site marks a CA that can vouch only for the nodes of one edge cluster.
	site Role = "site"
)

const (
	// MaxVolumes bounds the volumes that one certificate names.
	MaxVolumes = 128
	// MaxName bounds a name, for a node of a site together with @SITE.
	MaxName = 255

	scheme = "kubecoda"
)

// SiteOperator is the name of the node that an edge cluster's operator is to its hub.
// Kubernetes allows no Node this name, so only the holder of the site's CA can have it.
const SiteOperator = "kubecoda_operator"

// Identity is who holds a certificate.
type Identity struct {
	Role Role   `json:"role"`
	Name string `json:"name"`
	// Volumes, unless empty, are the only ones that a node or a user can use.
	Volumes []string `json:"volumes,omitempty"`
	// ReadOnly keeps a user from changing them.
	ReadOnly bool `json:"readOnly,omitempty"`

	// The rest is read from certificates, and ignored when one is made.

	// Site is the edge cluster whose CA vouches for the node, if any.
	Site string `json:"site,omitempty"`
	// Issued and SiteIssued are by the clocks of the CAs that signed.
	Issued     time.Time `json:"issued"`
	SiteIssued time.Time `json:"siteIssued,omitzero"`
	// Expires is when the first certificate of the chain does.
	Expires time.Time `json:"expires"`
}

// String returns the name that access lists and revocations use: NAME for a
// node, NAME@SITE for a node of a site, and ROLE:NAME for the others. Names
// have neither @ nor a colon, so none can pass for another.
func (i Identity) String() string {
	switch {
	case i.Role != Node:
		return string(i.Role) + ":" + i.Name
	case i.Site != "":
		return i.Name + "@" + i.Site
	}
	return i.Name
}

// IsSiteOperator reports whether the holder may revoke the other nodes of its site.
func (i Identity) IsSiteOperator() bool {
	return i.Role == Node && i.Site != "" && i.Name == SiteOperator
}

// IsLimited reports whether the holder is kept to some volumes and to a share of a server.
func (i Identity) IsLimited() bool { return i.Role == Node || i.Role == User }

// Covers reports whether the certificate leaves its holder free to use a volume. For a node that includes
// the kept volumes that take its late changes to the volumes that it names.
func (i Identity) Covers(volume string) bool {
	return len(i.Volumes) == 0 || slices.Contains(i.Volumes, volume) || i.Role != User && slices.Contains(i.Volumes, vicename.Origin(volume))
}

// Due reports whether two thirds of the certificate's life are over.
func (i Identity) Due(now time.Time) bool {
	return !now.Before(i.Expires.Add(-i.Expires.Sub(i.Issued) / 3))
}

var plainName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,254}$`)

// CheckName refuses what cannot name a volume, a site or a holder; what says which.
func CheckName(what, name string) error {
	if !plainName.MatchString(name) {
		return fmt.Errorf("%.300q cannot name a %s: use up to 255 letters, digits, dots, dashes and underscores, starting with a letter or digit", name, what)
	}
	return nil
}

func (i Identity) validate() error {
	switch {
	case !slices.Contains([]Role{Admin, Member, Node, User, site}, i.Role):
		return fmt.Errorf("%.40q is not a role; choose admin, member or node", i.Role)
	case len(i.Volumes) > 0 && (i.Role == Admin || i.Role == Member):
		return fmt.Errorf("only a node can be limited to volumes, and this is for the role %s", i.Role)
	case len(i.Volumes) == 0 && (i.Role == site || i.Role == User):
		return fmt.Errorf("a %s must be limited to at least one volume", i.Role)
	case i.ReadOnly && i.Role != User:
		return fmt.Errorf("only a user can be limited to reading, and this is for the role %s", i.Role)
	case len(i.Volumes) > MaxVolumes:
		return fmt.Errorf("a certificate names at most %d volumes", MaxVolumes)
	}
	for _, volume := range i.Volumes {
		if err := CheckName("volume", volume); err != nil {
			return err
		}
	}
	return CheckName("certificate's holder", i.Name)
}

// uri returns the identity as a subject alternative name:
// kubecoda://ROLE/NAME?issued=MICROSECONDS&volume=A&volume=B.
func (i Identity) uri(issued time.Time) *url.URL {
	query := url.Values{"issued": {strconv.FormatInt(issued.UnixMicro(), 10)}, "volume": i.Volumes}
	if i.ReadOnly {
		query.Set("readonly", "true")
	}
	return &url.URL{Scheme: scheme, Host: string(i.Role), Path: "/" + i.Name, RawQuery: query.Encode()}
}

// claimOf returns what one certificate says of itself, which may be nothing.
func claimOf(certificate *x509.Certificate) (claim Identity, err error) {
	for _, uri := range certificate.URIs {
		if uri.Scheme != scheme {
			continue
		}
		query, err := url.ParseQuery(uri.RawQuery)
		if err != nil || claim.Role != "" {
			return Identity{}, errors.New("the certificate's identity is malformed or ambiguous")
		}
		claim = Identity{Role: Role(uri.Host), Name: strings.TrimPrefix(uri.Path, "/"), Volumes: query["volume"], Issued: certificate.NotBefore}
		claim.ReadOnly = query.Has("readonly")
		if issued, err := strconv.ParseInt(query.Get("issued"), 10, 64); err == nil {
			claim.Issued = time.UnixMicro(issued).UTC()
		}
		if err := claim.validate(); err != nil {
			return Identity{}, err
		}
	}
	claim.Expires = certificate.NotAfter
	return claim, nil
}

// identify returns the identity of a chain's first certificate, within the
// limits that the CAs above it set.
func identify(chain []*x509.Certificate) (Identity, error) {
	id, err := claimOf(chain[0])
	if err != nil {
		return Identity{}, err
	}
	if id.Role == "" || id.Role == site || chain[0].IsCA {
		return Identity{}, errors.New("the certificate is not one of an admin, a member or a node; make one with coda pki issue")
	}
	for _, certificate := range chain[1:] {
		ca, err := claimOf(certificate)
		if err == nil && ca.Role != "" {
			id, err = id.within(ca)
		}
		if err != nil {
			return Identity{}, err
		}
		if ca.Expires.Before(id.Expires) {
			id.Expires = ca.Expires
		}
	}
	return id, nil
}

// within applies the limits of a site's CA.
func (i Identity) within(ca Identity) (Identity, error) {
	if ca.Role != site || i.Role != Node || i.Site != "" {
		return Identity{}, fmt.Errorf("the CA of site %s can vouch only for its own nodes, not for %s", ca.Name, i)
	}
	i.Volumes = slices.DeleteFunc(slices.Clone(ca.Volumes), func(volume string) bool { return !i.Covers(volume) })
	if len(i.Volumes) == 0 {
		return Identity{}, fmt.Errorf("site %s may use only the volumes %s", ca.Name, strings.Join(ca.Volumes, ", "))
	}
	if i.Site, i.SiteIssued = ca.Name, ca.Issued; len(i.String()) > MaxName {
		return Identity{}, fmt.Errorf("the names of a node and its site have at most %d bytes together", MaxName-1)
	}
	return i, nil
}
