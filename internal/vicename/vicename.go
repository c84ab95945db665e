// Package vicename holds the form of the names that CodaVolumes have at Vice:
// NAMESPACE.NAME.ID, where ID is the end of the CodaVolume's UID. A volume that takes the
// late changes of a preempted node is named after the original: ORIGINAL.kept-TAG.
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
// For a kept volume that is NAMESPACE/NAME-kept-TAG.
func Reference(name string) string {
	if origin, isKept := keptFrom(name); isKept && form.MatchString(Origin(name)) {
		return Reference(origin) + "-" + name[len(origin)+1:]
	}
	return form.ReplaceAllString(name, "$1/$2")
}

const tagLength = 8

var keptForm = regexp.MustCompile(`^(.+)\.kept-[0-9a-f]{8}$`)

// Kept returns the name of a volume that takes late changes to origin. random is in hexadecimal.
func Kept(origin, random string) string { return origin + ".kept-" + random[len(random)-tagLength:] }

// keptFrom undoes Kept.
func keptFrom(name string) (origin string, isKept bool) {
	parts := keptForm.FindStringSubmatch(name)
	if parts == nil {
		return name, false
	}
	return parts[1], true
}

// Origin returns the volume that a kept volume descends from, and any other name as it is.
func Origin(name string) string {
	for isKept := true; isKept; {
		name, isKept = keptFrom(name)
	}
	return name
}
