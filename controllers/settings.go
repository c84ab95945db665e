package controllers

import (
	"strings"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// viceName is NAMESPACE.NAME.ID, where ID is the end of the CodaVolume's UID and
// NAME is cut to fit. It is computed and never read from the status, so a status
// that was edited or copied cannot point the operator at another's volume.
func viceName(volume *v1alpha1.CodaVolume) string {
	const maxLength = 255
	uid := string(volume.UID)
	suffix := "." + uid[strings.LastIndexByte(uid, '-')+1:]
	name := volume.Namespace + "." + volume.Name
	return name[:min(len(name), maxLength-len(suffix))] + suffix
}

// viceSettings translates spec, and fails if Vice would refuse the result.
func viceSettings(spec v1alpha1.CodaVolumeSpec) (protocol.Settings, error) {
	var settings protocol.Settings
	if spec.Capacity != nil {
		settings.Capacity = spec.Capacity.Value()
	}
	for _, rule := range spec.Resolvers {
		settings.Resolvers = append(settings.Resolvers,
			protocol.ResolverRule{Glob: rule.Glob, Resolver: protocol.Resolver(rule.Resolver)})
	}
	return settings, settings.Validate()
}
