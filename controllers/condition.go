package controllers

import (
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// maxMessage is the longest note that an Event may carry.
const maxMessage = 1024

func ready(reason, format string, args ...any) metav1.Condition {
	return newCondition(v1alpha1.ConditionReady, metav1.ConditionTrue, reason, fmt.Sprintf(format, args...))
}

func notReady(reason, format string, args ...any) metav1.Condition {
	return newCondition(v1alpha1.ConditionReady, metav1.ConditionFalse, reason, fmt.Sprintf(format, args...))
}

func secured(reason, format string, args ...any) metav1.Condition {
	return newCondition(v1alpha1.ConditionSecured, metav1.ConditionTrue, reason, fmt.Sprintf(format, args...))
}

func notSecured(reason, format string, args ...any) metav1.Condition {
	return newCondition(v1alpha1.ConditionSecured, metav1.ConditionFalse, reason, fmt.Sprintf(format, args...))
}

func newCondition(kind string, status metav1.ConditionStatus, reason, message string) metav1.Condition {
	return metav1.Condition{Type: kind, Status: status, Reason: reason, Message: message}
}

func clip(message string) string {
	return strings.ToValidUTF8(message[:min(len(message), maxMessage)], "")
}

// abridge lists the first few of names, in order.
func abridge(names []string) string {
	const shown = 5
	names = slices.Sorted(slices.Values(names))
	if len(names) > shown {
		names = append(names[:shown], fmt.Sprintf("and %d more", len(names)-shown))
	}
	return strings.Join(names, ", ")
}

// severity is the type of the Event that announces condition.
func severity(condition metav1.Condition) string {
	switch condition.Reason {
	case v1alpha1.ReasonAvailable, v1alpha1.ReasonServing, v1alpha1.ReasonFounding, v1alpha1.ReasonMembersHealthy,
		v1alpha1.ReasonSettled, v1alpha1.ReasonScaling, v1alpha1.ReasonUpdating, v1alpha1.ReasonExternal,
		v1alpha1.ReasonMutualTLS, v1alpha1.ReasonRotatingCA, v1alpha1.ReasonComplete, v1alpha1.ReasonNodesPending,
		v1alpha1.ReasonIdle, v1alpha1.ReasonConnected, v1alpha1.ReasonWeak:
		return corev1.EventTypeNormal
	}
	return corev1.EventTypeWarning
}

// readyReason returns the reason of a group's Ready condition, if it has one.
func readyReason(group *v1alpha1.VolumeStorageGroup) string {
	return reasonOf(group.Status.Conditions, v1alpha1.ConditionReady)
}

func reasonOf(conditions []metav1.Condition, kind string) string {
	if condition := meta.FindStatusCondition(conditions, kind); condition != nil {
		return condition.Reason
	}
	return ""
}

func setCondition(conditions *[]metav1.Condition, generation int64, condition metav1.Condition) {
	condition.ObservedGeneration, condition.Message = generation, clip(condition.Message)
	meta.SetStatusCondition(conditions, condition)
}
