package v1alpha1

import (
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"
)

func TestEveryProfileHasANodeLabelOfItsOwn(t *testing.T) {
	long, seen := strings.Repeat("n", 63), map[string]bool{}
	for _, name := range []string{"models", long, long + "a", long + "b", strings.Repeat("a.", 126) + "a"} {
		profile := HoardProfile{ObjectMeta: metav1.ObjectMeta{Namespace: long, Name: name}}
		label := profile.NodeLabel()
		if problems := validation.IsQualifiedName(label); len(problems) > 0 || seen[label] || !IsHoardLabel(label) {
			t.Errorf("profile %s has the label %s %v", name, label, problems)
		}
		seen[label] = true
	}
}
