package controllers

import (
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/settings"
)

func TestSpecIsReadAsMeant(t *testing.T) {
	volume := &v1alpha1.CodaVolume{Spec: v1alpha1.CodaVolumeSpec{
		Capacity:  new(resource.MustParse("1.1Gi")),
		Resolvers: []v1alpha1.ResolverRule{{Glob: "*.log, *.{csv, tsv}", Resolver: v1alpha1.ResolverAppend}},
	}}
	got, err := viceSettings(volume, nil)
	if err != nil || settings.FormatResolvers(got.Resolvers) != "*.log:Append,*.{csv,tsv}:Append" || len(got.Resolvers) != 2 {
		t.Errorf("got %+v, %v", got, err)
	}
	volume.Spec.Capacity = new(resource.MustParse("500m"))
	if _, err := viceSettings(volume, nil); err == nil || !strings.Contains(err.Error(), "write M or Mi") {
		t.Errorf("half a byte gave %v", err)
	}
}
