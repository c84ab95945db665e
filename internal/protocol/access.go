package protocol

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/kubecoda/kubecoda/internal/pki"
)

// The limits of an access list and of a group's revocations.
const (
	MaxAccessNodes = 8192
	MaxRevocations = 4096
	// One site can make MaxSiteRevocations, and all sites together MaxSitesRevocations.
	// The rest is the hub's, so no site can keep the hub from revoking it.
	MaxSiteRevocations  = 256
	MaxSitesRevocations = MaxRevocations / 2
)

// Permission is what a node may do with a volume. The empty value means ReadWrite.
type Permission string

// The permissions.
const (
	ReadWrite Permission = "ReadWrite"
	ReadOnly  Permission = "ReadOnly"
	NoAccess  Permission = "None"
)

// Access says which nodes may use a volume. The zero value lets all whose
// certificates cover the volume read and write.
type Access struct {
	// Nodes has the keys NAME, NAME@SITE and *@SITE. A node's own entry counts
	// before its site's.
	Nodes map[string]Permission `cbor:"1,keyasint,omitempty"`
	// Others is for the nodes that have no entry.
	Others Permission `cbor:"2,keyasint,omitzero"`
}

func (a Access) validate() error {
	if len(a.Nodes) > MaxAccessNodes {
		return Errorf(ErrInvalid, "an access list names at most %d nodes", MaxAccessNodes)
	}
	for node, permission := range a.Nodes {
		if err := cmp.Or(checkNodes(node), oneOf("access", permission, ReadWrite, ReadOnly, NoAccess)); err != nil {
			return err
		}
	}
	return oneOf("access", a.Others, ReadWrite, ReadOnly, NoAccess)
}

func (a Access) of(node pki.Identity) Permission {
	permission, listed := a.Nodes[node.String()]
	if !listed {
		permission, listed = a.Nodes[wholeSite(node)]
	}
	if !listed {
		permission = a.Others
	}
	return cmp.Or(permission, ReadWrite)
}

func wholeSite(node pki.Identity) string { return "*@" + node.Site }

// CheckNode refuses what is neither NAME nor NAME@SITE.
func CheckNode(node string) error {
	name, site, hasSite := strings.Cut(node, "@")
	if hasSite && len(node) <= pki.MaxName {
		return cmp.Or(CheckName("node", name), CheckName("site", site))
	}
	return CheckName("node", name)
}

// checkNodes is CheckNode that also accepts *@SITE.
func checkNodes(nodes string) error {
	if site, isSite := strings.CutPrefix(nodes, "*@"); isSite {
		return CheckName("site", site)
	}
	return CheckNode(nodes)
}

// MayRead returns nil if who may read the volume, and otherwise why not. It
// needs no server, so nodes decide about each other as Vice would have at Stamp.
func (v Volume) MayRead(who pki.Identity) error {
	if err := v.Revoked.Check(who); err != nil {
		return err
	}
	if permission := v.permissionOf(who); permission != ReadWrite && permission != ReadOnly {
		return Denied(who)
	}
	return nil
}

// MayWrite is MayRead for changes. A snapshot refuses them besides.
func (v Volume) MayWrite(who pki.Identity) error {
	err := v.MayRead(who)
	if err == nil && v.permissionOf(who) != ReadWrite {
		return Errorf(ErrDenied, "%s may only read volume %q", describe(who), v.Name)
	}
	return err
}

// permissionOf goes by a user's certificate alone, since access lists are about nodes.
func (v Volume) permissionOf(who pki.Identity) Permission {
	switch {
	case !who.Covers(v.Name):
		return NoAccess
	case who.Role == pki.Node:
		return v.Settings.Access.of(who)
	case who.ReadOnly:
		return ReadOnly
	}
	return ReadWrite
}

func describe(who pki.Identity) string {
	if who.Role == pki.Node {
		return "node " + who.String()
	}
	return string(who.Role) + " " + who.Name
}

// Denied is the answer to a caller that may not read a volume. It tells nothing
// about the volume.
func Denied(who pki.Identity) error {
	return Errorf(ErrDenied, "%s has no access to the volume", describe(who))
}

type callerKey struct{}

// WithCaller returns the context of a call that who has been proven to make.
func WithCaller(ctx context.Context, who pki.Identity) context.Context {
	return context.WithValue(ctx, callerKey{}, who)
}

// Caller returns who makes a call, if that is known.
func Caller(ctx context.Context) (who pki.Identity, known bool) {
	who, known = ctx.Value(callerKey{}).(pki.Identity)
	return who, known
}

// Revocation refuses the certificates of a holder.
type Revocation struct {
	// Holder is NAME, NAME@SITE, *@SITE or admin:NAME.
	Holder string `cbor:"1,keyasint"`
	// Time is that of the revocation, in nanoseconds by Vice's clock.
	Time int64 `cbor:"2,keyasint"`
	// Reinstated lets in the certificates that were issued after Time. The older
	// ones stay refused for good.
	Reinstated bool `cbor:"3,keyasint,omitzero"`
	// BySite is set if the holder's own edge cluster has revoked it. The hub's
	// revocation of that holder is another entry, so neither can lift the other's.
	BySite bool `cbor:"4,keyasint,omitzero"`
}

// Site returns the edge cluster of the holder, if it has one.
func (r Revocation) Site() string {
	_, site, _ := strings.Cut(r.Holder, "@")
	return site
}

// CheckHolder refuses what cannot be revoked.
func CheckHolder(holder string) error {
	if name, isAdmin := strings.CutPrefix(holder, string(pki.Admin)+":"); isAdmin {
		return CheckName("holder", name)
	}
	if checkNodes(holder) != nil {
		return Errorf(ErrInvalid, "%.300q cannot be revoked; write NODE, NODE@SITE, *@SITE or admin:NAME", holder)
	}
	return nil
}

// Revocations are those of a group, by holder.
type Revocations []Revocation

// MadeBy returns the revocations that a site has made, or with "" those of the hub.
func (all Revocations) MadeBy(site string) (made Revocations) {
	for _, r := range all {
		if r.BySite && r.Site() == site || !r.BySite && site == "" {
			made = append(made, r)
		}
	}
	return made
}

// Check returns an ErrCertificate if who is revoked.
func (all Revocations) Check(who pki.Identity) error {
	name, site := who.String(), wholeSite(who)
	for _, r := range all {
		issued := who.Issued
		if r.Holder == site {
			issued = who.SiteIssued
		} else if r.Holder != name {
			continue
		}
		if at := time.Unix(0, r.Time).UTC(); !r.Reinstated || !issued.After(at) {
			return Errorf(ErrCertificate, "the certificate of %s was revoked on %s", who, at.Format("2006-01-02 15:04 UTC"))
		}
	}
	return nil
}

// Revoker manages a group's revocations. Each change raises the stamp of every
// volume, and so reaches the nodes. A site's operator may call it too: it can revoke
// single nodes of its site, and sees and lifts only the revocations that it has made.
type Revoker interface {
	// Revoke refuses all of a holder's certificates, also on open connections.
	// It changes nothing for a holder that is revoked and not reinstated.
	Revoke(ctx context.Context, holder string) error
	// Reinstate accepts those that were issued since. It changes nothing for a
	// holder that is not revoked.
	Reinstate(ctx context.Context, holder string) error
	Revocations(ctx context.Context) (Revocations, error)
}
