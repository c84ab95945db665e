package join

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// Grant is a volume that a site is to use.
type Grant struct {
	// Volume is what fleet.Fleet.Volume takes.
	Volume string
	// Mode is what the site may do. If empty, that is what the volume allows the site
	// already, and ReadWrite if the volume does not admit the site yet.
	Mode v1alpha1.AccessMode
}

// ParseGrant reads VOLUME, VOLUME:ro or VOLUME:rw.
func ParseGrant(text string) (Grant, error) {
	volume, mode, _ := strings.Cut(text, ":")
	grant := Grant{Volume: strings.TrimSpace(volume)}
	switch strings.ToLower(strings.TrimSpace(mode)) {
	case "":
	case "ro", "readonly":
		grant.Mode = v1alpha1.ReadOnly
	case "rw", "readwrite":
		grant.Mode = v1alpha1.ReadWrite
	default:
		return grant, fmt.Errorf("%q has an unknown mode; end it in :ro or :rw, or in neither", text)
	}
	return grant, nil
}

func everyNodeOf(site string) string { return "*@" + site }

// accessOf returns what those nodes of a site may do that have no rule of their own.
func accessOf(volume *v1alpha1.CodaVolume, site string) v1alpha1.AccessMode {
	return volume.NodeAccess(everyNodeOf(site), nil)
}

// rulesFor returns the rules for nodes with which a volume gives mode to a site, and
// to everyone else what it gives now. They are nil if the volume needs no change.
func rulesFor(volume *v1alpha1.CodaVolume, site string, mode v1alpha1.AccessMode) ([]v1alpha1.NodeAccess, error) {
	rules, present := slices.Clone(volume.Spec.Access.Nodes), accessOf(volume, site)
	namesSite := func(rule v1alpha1.NodeAccess) bool { return strings.HasSuffix(rule.Name, "@"+site) }
	switch {
	case present != v1alpha1.NoAccess && (mode == "" || mode == present):
		return nil, nil
	case volume.Spec.Snapshot && mode == v1alpha1.ReadWrite:
		return nil, fmt.Errorf("CodaVolume %s is a snapshot, which nobody can write to", volume.Name)
	case mode == "" && slices.ContainsFunc(rules, namesSite):
		return nil, fmt.Errorf("CodaVolume %s admits only some nodes of %s; end its name in :ro or :rw to say what the others may do", volume.Name, site)
	case len(rules) == 0:
		rules = []v1alpha1.NodeAccess{{Name: "*", Mode: v1alpha1.ReadWrite}}
	}
	// The first rule that matches applies, so the site's goes before the one for all nodes.
	rules = slices.DeleteFunc(rules, func(rule v1alpha1.NodeAccess) bool { return rule.Name == everyNodeOf(site) })
	i := slices.IndexFunc(rules, func(rule v1alpha1.NodeAccess) bool { return rule.Name == "*" })
	if i < 0 {
		i = len(rules)
	}
	return slices.Insert(rules, i, v1alpha1.NodeAccess{Name: everyNodeOf(site), Mode: cmp.Or(mode, v1alpha1.ReadWrite)}), nil
}
