package controller

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/parse"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/settings"
)

// The sidecars add these to a class's parameters.
const (
	sidecarPrefix              = "csi.storage.k8s.io/"
	claimNameParameter         = sidecarPrefix + "pvc/name"
	claimNamespaceParameter    = sidecarPrefix + "pvc/namespace"
	snapshotNameParameter      = sidecarPrefix + "volumesnapshot/name"
	snapshotNamespaceParameter = sidecarPrefix + "volumesnapshot/namespace"
)

// groupParameter and HoardAttribute are the parameters that are no settings of a volume.
const groupParameter = "volumeStorageGroup"

// parameterNames lists what a class may set. Access follows from the claim.
func parameterNames() []string {
	return append(slices.DeleteFunc(settings.Keys(), func(key string) bool { return key == "access" }), groupParameter, HoardAttribute)
}

// parseParameters reads a StorageClass's parameters.
func parseParameters(parameters map[string]string) (spec v1alpha1.CodaVolumeSpec, _ error) {
	var chosen protocol.Settings
	keys := map[string]string{} // as the class spells them, by name
	for _, key := range ownKeys(parameters) {
		name, isKnown := parse.Match(key, parameterNames()...)
		switch {
		case !isKnown:
			return spec, status.Errorf(codes.InvalidArgument, "the StorageClass has the unknown parameter %.100q; the parameters are: %s",
				key, strings.Join(parameterNames(), ", "))
		case keys[name] != "":
			return spec, status.Errorf(codes.InvalidArgument, "the StorageClass sets %s twice, as %q and as %q", name, keys[name], key)
		case name == groupParameter:
			spec.VolumeStorageGroup = strings.TrimSpace(parameters[key])
		case name == HoardAttribute:
			if _, err := WaitsForHoard(parameters); err != nil {
				return spec, status.Errorf(codes.InvalidArgument, "the StorageClass's parameter %v", err)
			}
		default:
			if err := settings.Set(&chosen, name, parameters[key]); err != nil {
				return spec, status.Errorf(codes.InvalidArgument, "the StorageClass's parameter %s: %v", key, err)
			}
		}
		keys[name] = key
	}

	spec.Coherence, spec.OnUpdate, spec.WriteMode = string(chosen.Coherence), string(chosen.OnUpdate), string(chosen.WriteMode)
	spec.Ordering, spec.Locks, spec.OnMiss = string(chosen.Ordering), string(chosen.Locks), string(chosen.OnMiss)
	for _, rule := range chosen.Resolvers {
		spec.Resolvers = append(spec.Resolvers, v1alpha1.ResolverRule{Glob: rule.Glob, Resolver: v1alpha1.Resolver(rule.Resolver)})
	}
	if keys["peerFetch"] != "" {
		spec.PeerFetch = new(!chosen.NoPeerFetch)
	}
	if chosen.Capacity > 0 {
		spec.Capacity = quantity(chosen.Capacity)
	} else if keys["capacity"] != "" {
		return spec, status.Error(codes.InvalidArgument, "the StorageClass's capacity is the least that a claim gets, so give a size or leave it out")
	}
	return spec, nil
}

// HoardAttribute has pods wait for their node's hoard. It is an attribute of an inline volume or
// a PersistentVolume, and a parameter of a StorageClass, which passes it on.
const HoardAttribute = "waitForHoard"

// WaitsForHoard reads the HoardAttribute among attributes or parameters.
func WaitsForHoard(attributes map[string]string) (bool, error) {
	for _, key := range ownKeys(attributes) {
		if _, isMatch := parse.Match(key, HoardAttribute); !isMatch {
			continue
		}
		waits, err := parse.Bool(attributes[key])
		if err != nil {
			return false, fmt.Errorf("%s: %w", key, err)
		}
		return waits, nil
	}
	return false, nil
}

// requestedAttributes returns the attributes of the PersistentVolume that a checked request asks for.
func requestedAttributes(req *csipb.CreateVolumeRequest) map[string]string {
	attributes := map[string]string{}
	maps.Copy(attributes, attributesFor(req.GetVolumeCapabilities()))
	if waits, _ := WaitsForHoard(req.GetParameters()); waits {
		attributes[HoardAttribute] = "true"
	}
	return attributes
}

// ownKeys returns, in order, the parameters that come from the class.
func ownKeys(parameters map[string]string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(parameters)), func(key string) bool { return strings.HasPrefix(key, sidecarPrefix) })
}
