package controllers

import (
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

func TestViceDecidesAsTheRulesDo(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		labels := rapid.MapOfN(rapid.SampledFrom([]string{"x", "y"}), rapid.SampledFrom([]string{"", "1"}), 1, 2)
		var volume v1alpha1.CodaVolume
		volume.Spec.Access.Nodes = rapid.SliceOfN(rapid.Custom(func(t *rapid.T) (rule v1alpha1.NodeAccess) {
			rule.Mode = rapid.SampledFrom([]v1alpha1.AccessMode{v1alpha1.ReadOnly, v1alpha1.ReadWrite}).Draw(t, "mode")
			if rule.Name = rapid.SampledFrom([]string{"", "", "*", "a", "c", "a@s", "*@s", "*@t"}).Draw(t, "name"); rule.Name == "" {
				rule.Selector = labels.Draw(t, "selector")
			}
			return rule
		}), 0, 5).Draw(t, "rules")
		labelsOf := map[string]map[string]string{"a": labels.Draw(t, "a"), "b": labels.Draw(t, "b")}
		var nodes []corev1.Node
		for name, labels := range labelsOf {
			nodes = append(nodes, corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: name, Labels: labels}})
		}
		settings, err := viceSettings(&volume, nodes)
		if err != nil {
			t.Fatal(err)
		}
		atVice := protocol.Volume{Settings: settings}
		for _, name := range []string{"a", "b", "c", "d"} {
			for _, site := range []string{"", "s", "t", "u"} {
				who := pki.Identity{Role: pki.Node, Name: name, Site: site}
				want := volume.NodeAccess(who.String(), labelsOf[who.String()])
				if (atVice.MayRead(who) == nil) != (want != v1alpha1.NoAccess) || (atVice.MayWrite(who) == nil) != (want == v1alpha1.ReadWrite) {
					t.Fatalf("the rules give %s %q, and Vice has %+v", who, want, settings.Access)
				}
			}
		}
	})
}

func TestCellsAreSmallAndMutual(t *testing.T) {
	for _, size := range []int{1, 5, maxCell, maxCell + 1, 100} {
		site := make([]corev1.Node, size)
		for i := range site {
			site[i].Name = string(rune('z' + i*7%size))
		}
		for _, node := range site {
			cell := cellOf(site, node.Name)
			if len(cell) > maxCell || len(cell) < min(size, maxCell/2) {
				t.Fatalf("a site of %d has a cell of %d", size, len(cell))
			}
			if last := cell[len(cell)-1]; cellOf(site, last.Name)[0] != cell[0] {
				t.Fatalf("in a site of %d, %q and its peer %q are in different cells", size, node.Name, last.Name)
			}
		}
	}
}
