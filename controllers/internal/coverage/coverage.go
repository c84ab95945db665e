// Package coverage sums up what nodes report of a HoardProfile, in a status whose
// size does not depend on their number. It does no I/O.
package coverage

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// maxListed bounds the nodes that a status names.
const maxListed = 10

// Of returns how far a node has come with a profile, whose volume is volumeName at
// Vice. Its CodaNode is nil if it has none. Only a report on this very profile,
// generation and volume counts.
func Of(profile *v1alpha1.HoardProfile, volumeName, name string, node *v1alpha1.CodaNode, now time.Time) v1alpha1.NodeCoverage {
	result := v1alpha1.NodeCoverage{Name: name, State: v1alpha1.CoveragePending}
	if node == nil || node.LastContact().IsZero() {
		return result
	}
	for _, report := range node.Status.Profiles {
		if report.UID == profile.UID && report.Generation == profile.Generation && report.VolumeName == volumeName {
			return node.CoverageOf(profile, report, now)
		}
	}
	if node.IsSilent(now) {
		result.State = v1alpha1.CoverageSilent
	}
	return result
}

// states are in the order of how much they need a person.
var states = []string{v1alpha1.CoverageIncomplete, v1alpha1.CoverageSilent, v1alpha1.CoverageDisconnected, v1alpha1.CoveragePending, v1alpha1.CoverageHoarded}

// Sum puts the selected nodes into status, and returns the Hoarded condition.
// There must be at least one. It reorders them.
func Sum(nodes []v1alpha1.NodeCoverage, status *v1alpha1.HoardProfileStatus) metav1.Condition {
	slices.SortFunc(nodes, func(a, b v1alpha1.NodeCoverage) int {
		return cmp.Or(slices.Index(states, a.State)-slices.Index(states, b.State), cmp.Compare(b.UnguaranteedBytes, a.UnguaranteedBytes), cmp.Compare(a.Name, b.Name))
	})
	count := make(map[string]int32)
	var shares float64
	for _, node := range nodes {
		count[node.State]++
		shares += share(node)
	}
	worst := nodes[0]
	percent := int(100 * shares / float64(len(nodes)))
	if worst.State != v1alpha1.CoverageHoarded {
		percent = min(percent, 99)
	}
	status.SelectedNodes, status.HoardedNodes = int32(len(nodes)), count[v1alpha1.CoverageHoarded]
	status.Coverage, status.Nodes = fmt.Sprint(percent, "%"), nodes[:min(len(nodes), maxListed)]

	condition := metav1.Condition{Type: v1alpha1.ConditionHoarded, Status: metav1.ConditionUnknown}
	some := fmt.Sprintf("%d of %d nodes", count[worst.State], len(nodes))
	switch worst.State {
	case v1alpha1.CoverageIncomplete:
		condition.Status, condition.Reason = metav1.ConditionFalse, v1alpha1.ReasonIncomplete
		condition.Message = fmt.Sprintf("%s lack files, such as %s: %s", some, worst.Name, why(worst.Coverage))
	case v1alpha1.CoverageSilent:
		condition.Reason, condition.Message = v1alpha1.ReasonNodesSilent, some+" have gone silent, such as "+worst.Name
	case v1alpha1.CoverageDisconnected:
		condition.Reason, condition.Message = v1alpha1.ReasonNodesDisconnected, some+" cannot reach Vice, and may have an old version, such as "+worst.Name
	case v1alpha1.CoveragePending:
		condition.Reason, condition.Message = v1alpha1.ReasonNodesPending, some+" have yet to report on this profile, such as "+worst.Name
	default:
		status.Version = slices.MinFunc(nodes, func(a, b v1alpha1.NodeCoverage) int { return cmp.Compare(a.Version, b.Version) }).Version
		condition.Status, condition.Reason = metav1.ConditionTrue, v1alpha1.ReasonComplete
		condition.Message = fmt.Sprintf("%s have everything, as of version %d of the volume or later", some, status.Version)
	}
	condition.Message += warnings(nodes)
	return condition
}

// HasWarning reports whether a node may need a person although it lacks nothing.
func HasWarning(n v1alpha1.NodeCoverage) bool { return n.UnguaranteedBytes > 0 || n.Warning != "" }

// warnings continues a message with a warning of each kind that the nodes have.
func warnings(nodes []v1alpha1.NodeCoverage) (text string) {
	if i := slices.IndexFunc(nodes, func(n v1alpha1.NodeCoverage) bool { return n.UnguaranteedBytes > 0 }); i >= 0 {
		text += "; part of it may be evicted, as on " + nodes[i].Name + ", whose hoards take over three quarters of its cache"
	}
	if i := slices.IndexFunc(nodes, func(n v1alpha1.NodeCoverage) bool { return n.Warning != "" }); i >= 0 {
		text += fmt.Sprintf("; %s warns: %q", nodes[i].Name, nodes[i].Warning)
	}
	return text
}

// why quotes the detail, which holds a file's name.
func why(c v1alpha1.Coverage) string {
	if c.Detail == "" {
		return c.Reason
	}
	return fmt.Sprintf("%s, %q", c.Reason, c.Detail)
}

// share is from 0 to 1, whatever a node claims.
func share(node v1alpha1.NodeCoverage) float64 {
	switch {
	case node.State == v1alpha1.CoverageHoarded:
		return 1
	case node.State != v1alpha1.CoverageIncomplete || node.WantedBytes <= 0:
		return 0
	}
	return min(max(float64(node.CachedBytes)/float64(node.WantedBytes), 0), 1)
}
