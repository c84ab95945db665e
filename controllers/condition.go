package controllers

import (
	"fmt"
	"strings"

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

func isReady(condition metav1.Condition) bool {
	return condition.Type == v1alpha1.ConditionReady && condition.Status == metav1.ConditionTrue
}

func setCondition(conditions *[]metav1.Condition, generation int64, condition metav1.Condition) {
	condition.ObservedGeneration = generation
	meta.SetStatusCondition(conditions, condition)
}
