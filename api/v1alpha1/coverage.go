package v1alpha1

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/util/validation"
)

// CoverageOf returns how far the node has come with a profile, going by its report on that profile.
func (n *CodaNode) CoverageOf(profile *HoardProfile, report ProfileReport, now time.Time) NodeCoverage {
	coverage := NodeCoverage{Name: n.Name, Version: report.Version, Coverage: report.Coverage}
	isCutOff := func(v VolumeReport) bool { return v.VolumeName == report.VolumeName && v.Link == LinkDisconnected }
	switch {
	case n.IsSilent(now):
		coverage.State = CoverageSilent
	case report.Generation != profile.Generation:
		coverage.State = CoveragePending
	case report.Reason != "" || report.CachedFiles < report.WantedFiles || report.UnlistedDirs > 0:
		coverage.State = CoverageIncomplete
	case slices.ContainsFunc(n.Status.Volumes, isCutOff):
		coverage.State = CoverageDisconnected
	case report.Version == 0:
		coverage.State = CoveragePending
	default:
		coverage.State = CoverageHoarded
	}
	return coverage
}

// hoardLabelDomain follows the namespace in the key of a profile's node label.
const hoardLabelDomain = ".hoard.kubecoda.io/"

// NodeLabel returns the key of the label that the operator gives a Node once that has all of the
// profile: NAMESPACE.hoard.kubecoda.io/NAME. A name that is too long for that ends in a hash.
func (p *HoardProfile) NodeLabel() string {
	name := p.Name
	if len(name) > validation.DNS1123LabelMaxLength {
		hash := sha256.Sum256([]byte(name))
		name = fmt.Sprintf("%.54s-%x", name, hash[:4])
	}
	return p.Namespace + hoardLabelDomain + name
}

// IsHoardLabel reports whether key is the NodeLabel of some profile.
func IsHoardLabel(key string) bool { return strings.Contains(key, hoardLabelDomain) }
