package controllers

import (
	"fmt"

	corev1 "k8s.io/api/core/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/parse"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/settings"
	"github.com/kubecoda/kubecoda/internal/vicename"
)

// viceName takes from the status only a name that the CodaVolume may have had before it was
// restored, so a status that was edited or copied cannot point the operator at another's volume.
func viceName(volume *v1alpha1.CodaVolume) string {
	if vicename.Belongs(volume.Status.VolumeName, volume.Namespace, volume.Name) {
		return volume.Status.VolumeName
	}
	return vicename.Of(volume.Namespace, volume.Name, string(volume.UID))
}

// viceSettings translates a spec, and fails if Vice would refuse the result.
func viceSettings(volume *v1alpha1.CodaVolume, nodes []corev1.Node) (protocol.Settings, error) {
	spec := volume.Spec
	chosen := protocol.Settings{
		Coherence:   protocol.Coherence(spec.Coherence),
		OnUpdate:    protocol.OnUpdate(spec.OnUpdate),
		WriteMode:   protocol.WriteMode(spec.WriteMode),
		Ordering:    protocol.Ordering(spec.Ordering),
		Locks:       protocol.Locks(spec.Locks),
		OnMiss:      protocol.OnMiss(spec.OnMiss),
		NoPeerFetch: !allowsPeerFetch(spec),
		Access:      viceAccess(volume, nodes),
	}
	if spec.Capacity != nil {
		chosen.Capacity = spec.Capacity.Value()
		// The API server takes 500m for half a byte, and also writes 1.1Gi in thousandths.
		if chosen.Capacity < 1000 {
			if _, err := parse.Size(spec.Capacity.String()); err != nil {
				return chosen, fmt.Errorf("capacity: %w", err)
			}
		}
	}
	for _, rule := range spec.Resolvers {
		rules, err := settings.ResolverRules(rule.Glob, string(rule.Resolver))
		if err != nil {
			return chosen, err
		}
		chosen.Resolvers = append(chosen.Resolvers, rules...)
	}
	return chosen, chosen.Validate()
}

func allowsPeerFetch(spec v1alpha1.CodaVolumeSpec) bool {
	return spec.PeerFetch == nil || *spec.PeerFetch
}
