package pki

import (
	"cmp"
	"regexp"
	"strings"
)

var unfitForName = regexp.MustCompile(`[^A-Za-z0-9._-]+`)

// UserIdentity returns the identity of a person who may use one volume. name may be any
// text, such as an address for mail. It only labels the person's changes, so it need not stay unique.
func UserIdentity(name, volume string, readOnly bool) Identity {
	name = strings.TrimLeft(unfitForName.ReplaceAllString(name, "_"), "._-")
	return Identity{Role: User, Name: cmp.Or(name[:min(len(name), MaxName)], "unnamed"), Volumes: []string{volume}, ReadOnly: readOnly}
}
