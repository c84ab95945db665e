package controllers

import (
	"fmt"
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

func newCondition(kind string, status metav1.ConditionStatus, reason, message string) metav1.Condition {
	if len(message) > maxMessage {
		message = strings.ToValidUTF8(message[:maxMessage], "")
	}
	return metav1.Condition{Type: kind, Status: status, Reason: reason, Message: message}
}

// severity is the type of the Event that announces condition.
func severity(condition metav1.Condition) string {
	switch condition.Reason {
	case v1alpha1.ReasonAvailable, v1alpha1.ReasonServing, v1alpha1.ReasonFounding, v1alpha1.ReasonMembersHealthy,
		v1alpha1.ReasonSettled, v1alpha1.ReasonScaling, v1alpha1.ReasonUpdating:
		return corev1.EventTypeNormal
	}
	return corev1.EventTypeWarning
}

// readyReason returns the reason of a group's Ready condition, if it has one.
func readyReason(group *v1alpha1.VolumeStorageGroup) string {
	if condition := meta.FindStatusCondition(group.Status.Conditions, v1alpha1.ConditionReady); condition != nil {
		return condition.Reason
	}
	return ""
}

func setCondition(conditions *[]metav1.Condition, generation int64, condition metav1.Condition) {
	condition.ObservedGeneration = generation
	meta.SetStatusCondition(conditions, condition)
}
