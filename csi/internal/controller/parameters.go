package controller

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// The sidecars add these to a class's parameters.
const (
	sidecarPrefix              = "csi.storage.k8s.io/"
	claimNameParameter         = sidecarPrefix + "pvc/name"
	claimNamespaceParameter    = sidecarPrefix + "pvc/namespace"
	snapshotNameParameter      = sidecarPrefix + "volumesnapshot/name"
	snapshotNamespaceParameter = sidecarPrefix + "volumesnapshot/namespace"
)

// parseParameters reads a StorageClass's parameters. The words that a setting
// allows are left for the API server to check.
func parseParameters(parameters map[string]string) (spec v1alpha1.CodaVolumeSpec, _ error) {
	word := func(field *string) func(string) error {
		return func(value string) error { *field = value; return nil }
	}
	setters := map[string]func(value string) error{
		"volumeStorageGroup": word(&spec.VolumeStorageGroup),
		"coherence":          word(&spec.Coherence),
		"onUpdate":           word(&spec.OnUpdate),
		"writeMode":          word(&spec.WriteMode),
		"ordering":           word(&spec.Ordering),
		"locks":              word(&spec.Locks),
		"onMiss":             word(&spec.OnMiss),
		"capacity":           func(value string) (err error) { spec.Capacity, err = parseCapacity(value); return err },
		"peerFetch":          func(value string) (err error) { spec.PeerFetch, err = parseSwitch(value); return err },
		"resolvers":          func(value string) (err error) { spec.Resolvers, err = parseResolvers(value); return err },
	}
	for _, key := range ownKeys(parameters) {
		set, known := setters[key]
		if !known {
			return spec, status.Errorf(codes.InvalidArgument, "the StorageClass has the unknown parameter %.100q; the parameters are: %s",
				key, strings.Join(slices.Sorted(maps.Keys(setters)), ", "))
		}
		if err := set(strings.TrimSpace(parameters[key])); err != nil {
			return spec, status.Errorf(codes.InvalidArgument, "the StorageClass's parameter %s: %v", key, err)
		}
	}
	return spec, nil
}

// ownKeys returns, in order, the parameters that come from the class.
func ownKeys(parameters map[string]string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(parameters)), func(key string) bool { return strings.HasPrefix(key, sidecarPrefix) })
}

func parseCapacity(text string) (*resource.Quantity, error) {
	capacity, err := resource.ParseQuantity(text)
	// "500m" is half a byte to Kubernetes, and never what was meant.
	if err != nil || capacity.Sign() <= 0 || strings.ContainsAny(text, "mun") || capacity.CmpInt64(1<<62) >= 0 {
		return nil, fmt.Errorf("%.100q is not a size; write it like 500Mi or 10Gi", text)
	}
	return &capacity, nil
}

func parseSwitch(text string) (*bool, error) {
	on, err := strconv.ParseBool(text)
	if err != nil {
		return nil, fmt.Errorf("%.100q is neither true nor false", text)
	}
	return &on, nil
}

func parseResolvers(text string) (rules []v1alpha1.ResolverRule, _ error) {
	parsed, err := protocol.ParseResolvers(text)
	if err != nil {
		return nil, err
	}
	for _, rule := range parsed {
		rules = append(rules, v1alpha1.ResolverRule{Glob: rule.Glob, Resolver: v1alpha1.Resolver(rule.Resolver)})
	}
	return rules, protocol.Settings{Resolvers: parsed}.Validate()
}
