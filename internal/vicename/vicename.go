// Package vicename holds the form of the names that CodaVolumes have at Vice:
// NAMESPACE.NAME.ID, where ID is the end of the CodaVolume's UID.
package vicename

import (
	"regexp"
	"strings"
)

const maxLength = 255

var form = regexp.MustCompile(`^([a-z0-9-]+)\.(.+)\.[0-9a-f]{12}$`)

// Of returns the name at Vice of a CodaVolume. NAME is cut to fit.
func Of(namespace, name, uid string) string {
	stem, suffix := namespace+"."+name, "."+uid[strings.LastIndexByte(uid, '-')+1:]
	return stem[:min(len(stem), maxLength-len(suffix))] + suffix
}

// Reference returns the NAMESPACE/NAME in a name that Of has made, and any other name as it is.
func Reference(name string) string { return form.ReplaceAllString(name, "$1/$2") }
