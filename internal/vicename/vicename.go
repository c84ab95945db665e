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

// Belongs reports whether Of gives atVice to a CodaVolume of this namespace and name,
// under some UID. One whose NAME may have been cut could be another's, and does not.
func Belongs(atVice, namespace, name string) bool {
	return len(atVice) < maxLength && Reference(atVice) == namespace+"/"+name
}

// Reference returns the NAMESPACE/NAME in a name that Of has made, and any other name as it is.
func Reference(name string) string { return form.ReplaceAllString(name, "$1/$2") }
