package controllers

import (
	"cmp"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"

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

// viceSettings translates a spec, and fails if Vice would refuse the result.
func viceSettings(volume *v1alpha1.CodaVolume, nodes []corev1.Node) (protocol.Settings, error) {
	spec := volume.Spec
	settings := protocol.Settings{
		Coherence:   protocol.Coherence(spec.Coherence),
		OnUpdate:    protocol.OnUpdate(spec.OnUpdate),
		WriteMode:   protocol.WriteMode(spec.WriteMode),
		Locks:       protocol.Locks(spec.Locks),
		OnMiss:      protocol.OnMiss(spec.OnMiss),
		NoPeerFetch: !allowsPeerFetch(spec),
		Access:      viceAccess(volume, nodes),
	}
	if spec.Capacity != nil {
		settings.Capacity = spec.Capacity.Value()
	}
	for _, rule := range spec.Resolvers {
		settings.Resolvers = append(settings.Resolvers,
			protocol.ResolverRule{Glob: rule.Glob, Resolver: protocol.Resolver(rule.Resolver)})
	}
	return settings, settings.Validate()
}

func allowsPeerFetch(spec v1alpha1.CodaVolumeSpec) bool {
	return spec.PeerFetch == nil || *spec.PeerFetch
}

// sameSettings takes a default that is left out and one that is spelled out as equal.
func sameSettings(a, b protocol.Settings) bool {
	for _, s := range []*protocol.Settings{&a, &b} {
		s.Coherence = cmp.Or(s.Coherence, protocol.Auto)
		s.OnUpdate = cmp.Or(s.OnUpdate, protocol.Invalidate)
		s.WriteMode = cmp.Or(s.WriteMode, protocol.WriteBack)
		s.Locks = cmp.Or(s.Locks, protocol.NodeLocks)
		s.OnMiss = cmp.Or(s.OnMiss, protocol.FailOnMiss)
	}
	return equality.Semantic.DeepEqual(a, b)
}
