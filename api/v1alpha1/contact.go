package v1alpha1

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
)

// DefaultReportIntervalSeconds is the interval of a report that names none.
const DefaultReportIntervalSeconds = 300

// LastContact returns when the API server received the node's last report, so
// that the node's clock does not matter. It is zero if there has been none.
func (n *CodaNode) LastContact() time.Time {
	for _, entry := range n.ManagedFields {
		if entry.Time != nil && entry.FieldsV1 != nil && bytes.Contains(entry.FieldsV1.GetRawBytes(), []byte(`"f:lastReport"`)) {
			return entry.Time.Time
		}
	}
	return n.Status.LastReport.Time
}

// PendingSince returns when the node's oldest unsent change was made, by the API server's clock.
// It is zero if the last report has none.
func (n *CodaNode) PendingSince() time.Time {
	if n.Status.PendingSince.IsZero() {
		return time.Time{}
	}
	age := n.Status.LastReport.Sub(n.Status.PendingSince.Time)
	return n.LastContact().Add(-max(age, 0)).Truncate(time.Second)
}

// SilentAt returns when the node counts as silent, unless it reports again.
func (n *CodaNode) SilentAt() time.Time {
	interval := time.Duration(cmp.Or(n.Status.ReportIntervalSeconds, DefaultReportIntervalSeconds)) * time.Second
	// LastContact is rounded down to a second.
	return n.LastContact().Add(2*interval + time.Second)
}

// IsSilent reports whether the node's report is not to be taken for its present
// state: it is overdue, or the operator has found the Node unreachable or gone, or its plugin down.
func (n *CodaNode) IsSilent(now time.Time) bool {
	ready := meta.FindStatusCondition(n.Status.Conditions, ConditionReady)
	return !now.Before(n.SilentAt()) || ready != nil && slices.Contains([]string{ReasonSilent, ReasonNodeGone, ReasonPluginDown}, ready.Reason)
}
