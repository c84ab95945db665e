package rollout

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
)

const (
	// specAnnotation has the fields of a DaemonSet's spec that a PodTemplate lacks, as JSON.
	specAnnotation = "kubecoda.io/daemon-set"
	// hashAnnotation tells which version of its template a pod was made from.
	hashAnnotation = "kubecoda.io/template-hash"
)

// DaemonSet returns the DaemonSet that a PodTemplate of the chart stands for.
func DaemonSet(object *unstructured.Unstructured) (*appsv1.DaemonSet, error) {
	var template corev1.PodTemplate
	if err := runtime.DefaultUnstructuredConverter.FromUnstructured(object.Object, &template); err != nil {
		return nil, err
	}
	set := &appsv1.DaemonSet{ObjectMeta: metav1.ObjectMeta{
		Namespace: template.Namespace, Name: template.Name, Labels: template.Template.Labels,
		Annotations:     map[string]string{specAnnotation: template.Annotations[specAnnotation]},
		OwnerReferences: []metav1.OwnerReference{{APIVersion: "v1", Kind: "PodTemplate", Name: template.Name, UID: template.UID}},
	}}
	if err := json.Unmarshal([]byte(template.Annotations[specAnnotation]), &set.Spec); err != nil {
		return nil, fmt.Errorf("the annotation %s of PodTemplate %s: %w", specAnnotation, template.Name, err)
	}
	set.Spec.Selector, set.Spec.Template = &metav1.LabelSelector{MatchLabels: template.Template.Labels}, template.Template

	// Two releases run side by side during an upgrade. Hashing what the API server sent makes them agree.
	text, err := json.Marshal(object.Object["template"])
	hash := sha256.Sum256(text)
	metav1.SetMetaDataAnnotation(&set.Spec.Template.ObjectMeta, hashAnnotation, hex.EncodeToString(hash[:8]))
	return set, err
}

// update makes set as want is, and reports whether that has changed it. What others have added to
// the same template stays, such as the annotation of `kubectl rollout restart`.
func update(set, want *appsv1.DaemonSet) bool {
	if set.Annotations[specAnnotation] == want.Annotations[specAnnotation] &&
		equality.Semantic.DeepEqual(set.OwnerReferences, want.OwnerReferences) &&
		equality.Semantic.DeepDerivative(want.Spec.Template, set.Spec.Template) {
		return false
	}
	if set.Annotations == nil {
		set.Annotations = map[string]string{}
	}
	maps.Copy(set.Annotations, want.Annotations)
	set.OwnerReferences, set.Spec = want.OwnerReferences, want.Spec
	return true
}
