package agent

import (
	"maps"
	"slices"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

func TestOneNameIsOneVolume(t *testing.T) {
	volume := func(name, group string, created int64, node string) (v v1alpha1.CodaVolume) {
		v.Namespace, v.Name, v.CreationTimestamp = "shop", name, metav1.Unix(created, 0)
		v.Spec.VolumeStorageGroup, v.Spec.Access.Nodes = group, []v1alpha1.NodeAccess{{Name: node}}
		v.Status.VolumeName = "models"
		return v
	}
	view := Config{Node: "edge", Insecure: true}.view(objects{volumes: []v1alpha1.CodaVolume{
		volume("younger", "south", 3, "edge"),
		volume("older", "north", 2, "edge"),
		volume("for-others", "west", 1, "another"),
	}})
	if got := slices.Collect(maps.Keys(view.Volumes)); !slices.Equal(got, []string{"shop/older"}) {
		t.Errorf("the node knows %q", got)
	}
}
